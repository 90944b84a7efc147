"""Raw formats that we do not read, each with a way on."""

import re
from pathlib import Path

_SAVE = "and save the k-space with numpy.savez"


def foreign_format(path: Path, head: bytes) -> str | None:
    """What to tell the owner of another vendor's file, which is told by its name and its neighbours."""
    name, suffix = path.name.lower(), path.suffix.lower()

    def beside(*names: str) -> bool:
        return any((path.parent / form).exists() for each in names for form in (each, each.upper()))

    def with_partner(ending: str) -> bool:
        return any(path.with_suffix(form).exists() for form in (ending, ending.upper()))

    if re.fullmatch(r"fid|ser|rawdata\.job\d+", name) and beside("acqp"):
        return f"This is Bruker data. Read it with the Python package brukerapi, {_SAVE}."
    if name == "fid" and beside("procpar"):
        return f"This is Agilent data. Read it with the Python package nmrglue, {_SAVE}."
    if re.fullmatch(r"p\d+.*\.7|scanarchive.*\.h5", name):
        return "This is GE raw data. Convert it to MRD with ge_to_ismrmrd."
    partners = {".data": ".list", ".list": ".data", ".raw": ".lab", ".lab": ".raw"}
    if suffix in partners and with_partner(partners[suffix]):
        return "This is Philips raw data. Convert it to MRD with philips_to_ismrmrd."
    if head.startswith((b"yardl", b'{"yardl"')):
        return (
            "This is a stream of MRD version 2, which is not supported. "
            "Convert it to version 1 with the MRD project's tools."
        )
    return None
