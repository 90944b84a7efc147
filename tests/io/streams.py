"""MRD streams, written and read by the package `ismrmrd`."""

import io

import ismrmrd
import numpy as np

from tests.io.builders import acquisitions, centred_fft, mrd_header, random_complex

FIRST_IN_SLICE, LAST_IN_SLICE, NOISE, REFERENCE = 7, 8, 19, 20
PLANES = random_complex(3, 6, 8)
AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def header_with(matrix=(8, 6, 1), limits=None, **options):
    """`limits` gives the number of values of each further counter."""
    header = ismrmrd.xsd.CreateFromDocument(mrd_header(matrix, **options))
    for name, count in (limits or {}).items():
        setattr(header.encoding[0].encodingLimits, name, ismrmrd.xsd.limitType(maximum=count - 1))
    return header


def image_of(plane, lines=None, *, flagged=False, **fields):
    """The records of one image of one coil."""
    records = acquisitions(centred_fft(plane)[None], lines, **AXIAL, **fields)
    if flagged:
        records[0].set_flag(FIRST_IN_SLICE)
        records[-1].set_flag(LAST_IN_SLICE)
    return records


def serialized(*messages, close=True):
    serializer = ismrmrd.ProtocolSerializer(buffer := io.BytesIO())
    for message in messages:
        for each in message if isinstance(message, list) else [message]:
            serializer.serialize(each)
    if close:
        serializer.close()
    return buffer.getvalue()


def write_stream(path, *messages, close=True):
    path.write_bytes(serialized(*messages, close=close))
    return path


def messages_in(path):
    with path.open("rb") as file:
        return list(ismrmrd.ProtocolDeserializer(file).deserialize())


def images_in(path):
    return [each for each in messages_in(path) if isinstance(each, ismrmrd.Image)]


def places_of(image):
    """(z, y, x, 3): each voxel's LPS millimetres, by MRD's convention."""
    sizes = np.array(image.data.shape[:0:-1])
    offsets = (np.indices(sizes).T - sizes // 2) * np.array(image.field_of_view) / sizes
    return np.array(image.position) + offsets @ np.array([image.read_dir, image.phase_dir, image.slice_dir])
