"""Trace files that other tools write in ways that could be misread."""

import os
import subprocess
import sys

import gymnasium as gym
import h5py
import numpy as np
import pytest

from relay_env import Config
from relay_env.channels.trace_files import load_trace, read_trace, trace_notes
from tests.relay_env.channels.test_trace import arrays

SIZES = {"clusters": 2, "relays": 3}


def channels(z=2, n=3, m=2, slots=200, seed=0):
    rng, shapes = np.random.default_rng(seed), {"h_ma": (2 * m, 2 * m), "h_bc": (2, m, m)}
    return {
        name: (rng.normal(size=(slots, z, n, *shape, 2)) @ [1, 1j] / 2**0.5).astype("c8")
        for name, shape in shapes.items()
    }


@pytest.mark.parametrize("time_last", [False, True])
@pytest.mark.parametrize("column_major", [False, True])
@pytest.mark.parametrize(("z", "n", "m"), [(2, 3, 2), (1, 1, 2), (2, 2, 1), (4, 4, 2)])
def test_hdf5_is_read_in_each_order_of_its_axes(z, n, m, column_major, time_last, tmp_path):
    truth = channels(z, n, m)
    with h5py.File(path := tmp_path / "t.h5", "w") as file:
        for name, h in truth.items():
            h = np.moveaxis(h, 0, -1) if time_last else h
            file[name] = h.T if column_major else h
    found = read_trace(Config(trace=path, clusters=z, relays=n, antennas=m))
    for read, written in zip(found, truth.values(), strict=True):
        np.testing.assert_array_equal(read, written)


def test_hdf5_whose_shapes_read_alike_both_ways_is_refused(tmp_path):
    with h5py.File(path := tmp_path / "t.h5", "w") as file:
        file.update({name: h.squeeze() for name, h in channels(1, 1, 2).items()})
    with pytest.raises(ValueError, match="can be read with"):
        read_trace(Config(trace=path, clusters=1, relays=1))


def test_other_variables_are_ignored_whatever_their_names_and_types(tmp_path):
    with h5py.File(path := tmp_path / "t.h5", "w") as file:
        file.update(truth := channels())
        file.create_dataset(b"caf\xe9", data=[1.0])
        kind = h5py.h5t.STD_I32LE.copy()
        kind.set_precision(24), kind.set_size(3)
        h5py.h5d.create(file.id, b"adc", kind, h5py.h5s.create_simple((4,)))
    np.testing.assert_array_equal(read_trace(Config(trace=path, **SIZES))[0], truth["h_ma"])


@pytest.mark.parametrize(
    ("attributes", "gap", "message"),
    [
        ({"scale_factor": [0.01]}, None, "packed, as its scale_factor"),
        ({"add_offset": 2.0}, None, "packed, as its add_offset"),
        ({"_FillValue": np.float32([-99.9])}, -99.9, "missing values, marked by _FillValue"),
        ({"missing_value": -99}, -99, "marked by missing_value"),
        ({}, 9.969209968386869e36, "default _FillValue"),
        ({"valid_range": [-9, 9]}, -99, "valid range"),
        ({"_FillValue": np.float32([-99]), "scale_factor": 1.0}, None, None),
    ],
)
def test_netcdf_numbers_that_are_not_the_values_are_refused(attributes, gap, message, tmp_path):
    with h5py.File(path := tmp_path / "t.nc", "w") as file:
        for name, h in (truth := channels()).items():
            file[f"{name}_real"], file[f"{name}_imag"] = h.real, h.imag
        file["h_bc_imag"].attrs.update(attributes)
        if gap:
            file["h_bc_imag"][100] = gap
    config = Config(trace=path, trace_normalize=bool(message), **SIZES)
    if message is None:
        np.testing.assert_array_equal(read_trace(config)[1], truth["h_bc"])
        return
    with pytest.raises(ValueError, match=f"h_bc_imag .*{message}"):
        read_trace(config)


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda h: h / 10 + (0.5 + 0.5j), "has a mean of"),
        (lambda h: h + 0.6, "has a mean of"),
        (lambda h: np.abs(h) + 1j * (np.angle(h) % (2 * np.pi)), "has a mean of"),
        (lambda h: np.concatenate([h[:50]] * 4), "75% of the matrices"),
        (lambda h: np.concatenate([h[:160], h[:40]]), "20% of the matrices"),
        (lambda h: h[:, :1].repeat(2, axis=1), "50% of the matrices"),
        (lambda h: h.repeat(4, axis=0), None),  # block fading
        (lambda h: h, None),
    ],
)
def test_an_offset_and_repeated_channels_are_told(spoil, note, tmp_path):
    np.savez(path := tmp_path / "t.npz", **{name: spoil(h) for name, h in channels().items()})
    notes = trace_notes(Config(trace=path, **SIZES))
    assert notes == [] if note is None else all(note in each for each in notes) and len(notes) == 2


@pytest.mark.parametrize("change", ["chdir", "replace", "delete"])
def test_an_environment_goes_on_with_the_trace_that_it_loaded(change, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("t.npz", **channels()), np.savez("copy.npz", **channels())
    env, wanted = (
        gym.make_vec("MWMaxLink-v0", 2, trace=t, **SIZES) for t in ("t.npz", tmp_path / "copy.npz")
    )
    env.reset(seed=0), wanted.reset(seed=0)
    if change == "chdir":
        os.mkdir("trial"), os.chdir("trial")
    elif change == "replace":
        np.savez("t.npz", **channels(slots=3000, seed=1))
    else:
        os.remove("t.npz")
    for options in (None, {"snr_db": 3}, {"reset_mask": np.array([True, False])}):
        found, right = (e.reset(options=options and dict(options))[0] for e in (env, wanted))
        np.testing.assert_array_equal(found["csi_ma"], right["csi_ma"])


def test_a_trace_that_another_program_is_writing_is_not_called_damaged(tmp_path):
    with h5py.File(path := tmp_path / "t.h5", "w") as file:
        file.update(arrays(50))
    hold = (
        "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="another program has the file open"):
            load_trace(Config(clusters=2, relays=3, trace=path))


def test_a_trace_is_read_again_after_a_write_that_keeps_its_size_and_its_date(tmp_path):
    np.savez(path := tmp_path / "t.npz", **(first := arrays(50)))
    config, status = Config(clusters=2, relays=3, trace=path), path.stat()
    load_trace(config)
    np.savez(path, **{name: -values for name, values in first.items()})
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    np.testing.assert_allclose(load_trace(config).ma, -first["h_ma"], rtol=1e-6)


def test_an_array_that_lies_in_another_file_is_refused(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.update(arrays(50))
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file.update({name: h5py.ExternalLink("data.h5", name) for name in ("h_ma", "h_bc")})
    with pytest.raises(ValueError, match="lies in another file"):
        load_trace(Config(clusters=2, relays=3, trace=tmp_path / "links.h5"))
