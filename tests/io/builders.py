"""Small input files, written with each format's own library where it has one."""

import ctypes
import struct

import h5py
import numpy as np

from vamp_torch.io.arrays.maps import given_maps, map_readings
from vamp_torch.io.arrays.scans import Conventions
from vamp_torch.io.arrays.stored import in_memory
from vamp_torch.scan.arrays import array_reader


def random_complex(*shape, seed=0):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return (parts[0] + 1j * parts[1]).astype(np.complex64)


def centred_fft(image, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def centred_ifft(kspace, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def write_hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
    return path


def write_cfl(path, array):
    path.with_suffix(".hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, array.shape))} \n# Creator\ntest\n"
    )
    path.write_bytes(array.astype("<c8").tobytes(order="F"))
    return path


def write_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            stored = np.ascontiguousarray(values.T)
            if np.iscomplexobj(values):
                stored = stored.astype(complex).view([("real", "f8"), ("imag", "f8")])
            file.create_dataset(name, data=stored, compression="gzip").attrs["MATLAB_class"] = b"double"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file".ljust(124) + b"\0\2IM")
    return path


def mrd_header(
    matrix,
    *,
    recon=None,
    view=None,
    recon_view=None,
    lines=None,
    trajectory="cartesian",
    mode=None,
    bandwidth=None,
    vendor=None,
    extra="",
):
    """The XML of MRD and fastMRI files. Sizes are (x, y, z), and `lines` is (centre, maximum)."""
    from ismrmrd import xsd

    def space(size, millimetres):
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(**dict(zip("xyz", size, strict=True))),
            fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", millimetres or size, strict=True))),
        )

    centre, maximum = lines or (matrix[1] // 2, matrix[1] - 1)
    encoding = xsd.encodingType(
        encodedSpace=space(matrix, view),
        reconSpace=space(recon or matrix, recon_view or (None if recon else view)),
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=maximum, center=centre),
            kspace_encoding_step_2=xsd.limitType(minimum=0, maximum=matrix[2] - 1, center=matrix[2] // 2),
        ),
        trajectory=xsd.trajectoryType(trajectory),
    )
    if mode:
        encoding.parallelImaging = xsd.parallelImagingType(
            accelerationFactor=xsd.accelerationFactorType(kspace_encoding_step_1=2, kspace_encoding_step_2=1),
            calibrationMode=xsd.calibrationModeType(mode),
        )
    header = xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_500_000),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            relativeReceiverNoiseBandwidth=bandwidth, systemVendor=vendor
        ),
        encoding=[encoding],
    )
    return xsd.ToXML(header).replace("</ismrmrdHeader>", extra + "</ismrmrdHeader>").encode()


def acquisition(samples, line=0, *, flags=(), partition=0, points=None, **fields):
    """One MRD record of (coils, samples). `fields` are those of its head, or its counters."""
    import ismrmrd

    record = ismrmrd.Acquisition.from_array(
        np.ascontiguousarray(samples, np.complex64), None if points is None else np.float32(points)
    )
    record.idx.kspace_encode_step_1, record.idx.kspace_encode_step_2 = line, partition
    record.center_sample = samples.shape[1] // 2
    for flag in flags:
        record.set_flag(flag)
    for name, value in fields.items():
        if isinstance(value, tuple):
            getattr(record.idx if name == "user" else record, name)[:] = value
        else:
            setattr(record.idx if hasattr(record.idx, name) else record, name, value)
    return record


def acquisitions(kspace, lines=None, **fields):
    """The records of (coils, lines, samples)."""
    lines = range(kspace.shape[1]) if lines is None else lines
    return [acquisition(kspace[:, line], line, **fields) for line in lines]


def write_mrd(path, header, records, group="dataset"):
    import ismrmrd

    with ismrmrd.File(str(path), "a") as file:
        file[group].acquisitions = records
    with ismrmrd.Dataset(str(path), group) as dataset:
        dataset.write_xml_header(header)
    return path


def twix_block(
    samples, *, flags=(), vb=False, centre_line=0, centre_partition=0, height=0.0, stamps=(0, 0), **counters
):
    """The bytes of one readout of (coils, samples), in an axial slice at `height` millimetres."""
    from twixtools import mdh_def

    header = mdh_def.VB17_header() if vb else mdh_def.Scan_header()
    header.UsedChannels, header.SamplesInScan = samples.shape
    header.CenterCol, header.CenterLin, header.CenterPar = (
        samples.shape[1] // 2,
        centre_line,
        centre_partition,
    )
    header.TimeStamp, header.PMUTimeStamp = stamps
    header.SliceData.SlicePos.Tra = height
    header.SliceData.Quaternion = (ctypes.c_float * 4)(1, 0, 0, 0)
    for name, value in counters.items():
        setattr(header.Counter, name, value)
    for flag in flags:
        mdh_def.add_flag(header, flag)
    before_coil = bytes(header) if vb else bytes(mdh_def.Channel_header())
    coils = b"".join(before_coil + row.astype("<c8").tobytes() for row in samples)
    return coils if vb else bytes(header) + coils


def write_twix(path, settings, *measurements, vb=False, **fields):
    """Each measurement is a list of blocks, and `settings` is their protocol."""
    text = "".join(f"{name}\t = \t{value}\n" for name, value in settings.items())
    text = f"### ASCCONV BEGIN ###\n{text}### ASCCONV END ###".encode()
    protocol = "".join(f'<ParamString."{name}"> {{ "{value}" }}' for name, value in fields.items()).encode()
    protocol += b"MeasYaps\0" + struct.pack("<I", len(text)) + text
    protocol = struct.pack("<II", len(protocol) + 8, 1) + protocol
    end = twix_block(np.zeros((1, 16)), flags=["ACQEND"], vb=vb)
    bodies = [protocol + b"".join(blocks) + end for blocks in measurements]
    if vb:
        path.write_bytes(bodies[0])
        return path
    table, content = struct.pack("<II", 0, len(bodies)), b""
    for body in bodies:
        table += struct.pack("<IIQQ128x", 1, 1, 10240 + len(content), len(body))
        content += body + bytes(-len(body) % 512)
    path.write_bytes(table.ljust(10240, b"\0") + content)
    return path


def scan_from_arrays(kspace, mask=None, trajectory=None, **conventions):
    return array_reader(kspace, mask, None, trajectory, Conventions(**conventions))


def maps_from_array(maps, scan):
    return given_maps(map_readings(in_memory(maps).joined()), scan)


def read_all(scan):
    return scan.read(0, scan.layout.count)


def named(image):
    """What the pipeline hands to a writer."""
    return {"image": image, "reconstruction": np.abs(image)}
