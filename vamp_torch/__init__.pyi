# Where each name lives, for `lazy_loader`, type checkers and the API reference.

from . import denoisers as denoisers
from . import metrics as metrics
from . import operators as operators
from . import solvers as solvers
from . import training as training
from ._version import __version__ as __version__
from .api.estimates import estimate_maps as estimate_maps
from .api.estimates import estimate_noise_variance as estimate_noise_variance
from .api.estimates import load_solver as load_solver
from .api.files import Contents as Contents
from .api.files import read as read
from .api.reconstruction import Reconstructor as Reconstructor
from .api.reconstruction import reconstruct as reconstruct
from .api.result import Result as Result
from .api.watching import Step as Step
from .denoisers import load_denoiser as load_denoiser
from .denoisers import save_denoiser as save_denoiser
from .errors import DivergenceWarning as DivergenceWarning
from .errors import InputError as InputError
from .errors import ScanWarning as ScanWarning
from .flags import Flag as Flag
from .operators import MultiCoil as MultiCoil
from .operators import NonCartesian as NonCartesian
from .operators import SingleCoil as SingleCoil
from .solvers import DDVAMPPlusPlus as DDVAMPPlusPlus
