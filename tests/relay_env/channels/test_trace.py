import struct
import warnings
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.io import savemat
from stable_baselines3 import PPO

import agents
from baselines import MWMaxLink, RandomValid
from relay_env import CompactEnv, Config, RelayEnv, channel_views, evaluate
from relay_env.channels.trace_files import read_trace
from tests import literal
from tests.helpers import expects, first_valid


def arrays(slots=50, z=2, n=3, m=2):
    rng = np.random.default_rng(0)
    return {
        "h_ma": literal.rayleigh(rng, slots, z, n, 2 * m, 2 * m),
        "h_bc": literal.rayleigh(rng, slots, z, n, 2, m, m),
    }


def as_matlab(h):
    """MATLAB drops trailing axes of length one."""
    while h.shape[-1] == 1 and h.ndim > 2:
        h = h[..., 0]
    return h


def save_v73(path, data):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, h in data.items():
            file[name] = np.rec.fromarrays(
                [as_matlab(h).T.real, as_matlab(h).T.imag], names="real,imag"
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, data, store=lambda name, h: {name: h}):
    with h5py.File(path, "w") as file:
        file["notes"] = "measured at the site"
        for name, h in data.items():
            file.update(store(name, h))


def save_workspace(path, data):
    """A MATLAB string is an opaque object, array class 17. It comes first here."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    savemat(
        path,
        {"options": {"a": 1}, "cells": np.array([1, "a"], object), **data},
        do_compression=True,
    )
    names = b"".join(element(1, text) for text in (b"site", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    content = path.read_bytes()
    path.write_bytes(content[:128] + string + content[128:])


def time_last(data):
    return {name: np.moveaxis(h, 0, -1) for name, h in data.items()}


WRITERS = {
    "workspace.mat": save_workspace,
    "struct.mat": lambda path, data: savemat(path, {"run": data}),
    "last.mat": lambda path, data: savemat(path, time_last(data)),
    "last73.mat": lambda path, data: save_v73(path, time_last(data)),
    "plain.h5": save_hdf5,
    "last.h5": lambda path, data: save_hdf5(path, time_last(data)),
    "column_major.h5": partial(save_hdf5, store=lambda name, h: {name: h.T}),
    "halves.h5": partial(
        save_hdf5, store=lambda n, h: {f"a/{n}/real": h.real, f"a/{n}/imag": h.imag}
    ),
    "pairs.npz": lambda path, data: np.savez(
        path, **{name: np.stack([h.real, h.imag], -1) for name, h in data.items()}
    ),
    "double.npz": lambda path, data: np.savez(path, **data, notes=np.array([{}], object)),
    "single.npz": lambda path, data: np.savez_compressed(
        path, **{k: np.asfortranarray(h, np.complex64) for k, h in data.items()}
    ),
    "squeezed.npz": lambda path, data: np.savez(path, **{k: h.squeeze() for k, h in data.items()}),
    "v5.mat": lambda path, data: savemat(path, {k: as_matlab(h) for k, h in data.items()}),
    "v73.mat": save_v73,
}


def saved(tmp_path, data, **fields):
    np.savez(tmp_path / "trace.npz", **data)
    return Config(clusters=2, relays=3, trace=tmp_path / "trace.npz", **fields)


@pytest.mark.filterwarnings("ignore:.*does not show whether")
@pytest.mark.parametrize(("z", "n", "m"), [(2, 3, 2), (1, 3, 1)])
@pytest.mark.parametrize("name", WRITERS)
def test_every_way_of_saving_gives_the_same_channels(tmp_path, name, z, n, m):
    data = arrays(50, z, n, m)
    WRITERS[name](tmp_path / name, data)
    env = RelayEnv(clusters=z, relays=n, antennas=m, trace=tmp_path / name)
    env.reset(seed=0)
    for seen, given in zip(channel_views(env.step(0)[0], env.config), data.values(), strict=True):
        np.testing.assert_allclose(seen, given[1], rtol=1e-6)


def with_nan(data):
    data["h_bc"][[7, 9], 1] = np.nan
    return data


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda d: d | {"h_ma": d["h_ma"].swapaxes(1, 2)},
            r"\(slots, 2, 3, 4, 4\).*found \(50, 3, 2, 4, 4\)",
        ),
        (lambda d: {"h_ma": d["h_ma"], "H": d["h_bc"]}, "no array 'h_bc'; found h_ma, H"),
        (with_nan, "h_bc has a NaN.*slot 7"),
        (lambda d: d | {"h_ma": d["h_ma"].real}, "h_ma must be complex"),
        (lambda d: d | {"h_ma": d["h_ma"].real + 0j}, "real values only"),
        (lambda d: d | {"h_bc": d["h_bc"][:40]}, "50 slots and h_bc has 40"),
        (lambda d: d | {"h_ma": d["h_ma"].astype(object)}, "allow_pickle=False"),
        (lambda d: {k: h * 1e-5 for k, h in d.items()}, "e-1.*trace_normalize=True"),
    ],
)
def test_a_bad_trace_says_what_is_wrong(tmp_path, spoil, message):
    with pytest.raises(ValueError, match=message):
        RelayEnv(saved(tmp_path, spoil(arrays())))


@pytest.mark.parametrize("name", WRITERS)
def test_a_missing_or_cut_off_file_is_named(tmp_path, name):
    config = Config(clusters=2, relays=3, trace=tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}: No such file"):
        read_trace(config)
    WRITERS[name](tmp_path / name, arrays())
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:3000])
    with pytest.raises(ValueError, match=name):
        read_trace(config)


def test_normalising_removes_the_path_loss(tmp_path):
    ma, bc = read_trace(
        saved(tmp_path, {k: h * 1e-5 for k, h in arrays().items()}, trace_normalize=True)
    )
    assert np.mean(np.abs(ma) ** 2) + np.mean(np.abs(bc) ** 2) == pytest.approx(2, rel=1e-4)


def test_the_end_of_the_split_truncates_and_is_never_wrapped(tmp_path):
    env = RelayEnv(saved(tmp_path, arrays()))
    env.reset(seed=0)
    assert [env.step(0)[3] for _ in range(39)] == [False] * 38 + [True]
    with pytest.raises(RuntimeError, match="ran out"):
        env.step(0)


@expects("the intervals of")
def test_evaluation_measures_each_test_slot_once_and_no_training_slot(tmp_path):
    data, met = arrays(1000), []
    config = saved(tmp_path, data)
    slot_of = {np.float32(h.real): slot for slot, h in enumerate(data["h_ma"][:, 0, 0, 0, 0])}

    def policy(observation):
        met.append(slot_of[observation["csi_ma"][0]])
        return first_valid(observation)

    evaluate(policy, config, 160, warmup=10)
    assert min(met) == 800
    assert sorted(np.reshape(met, (16, 20))[:, 10:].ravel()) == list(range(810, 970))
    with pytest.raises(
        ValueError, match="test split of the trace has 200 slots, which allows slots=160"
    ):
        evaluate(RandomValid(config), config, 1000, warmup=10)


def test_the_reference_policy_runs_on_a_trace(tmp_path):
    config = saved(tmp_path, arrays(4000))
    traced, drawn = (evaluate(MWMaxLink(c), c, 600) for c in (config, config.replace(trace=None)))
    assert traced.sum_rate.low < drawn.sum_rate.high and drawn.sum_rate.low < traced.sum_rate.high


def scaled(name, slots, factor, link=()):
    def spoil(data):
        data[name][(slots, *link)] *= factor
        return data

    return spoil


@pytest.mark.parametrize(
    ("spoil", "fields", "message"),
    [
        (
            scaled("h_bc", slice(None), 1e-5),
            {},
            "h_bc is 100 dB weaker than h_ma over slots 0 to 49",
        ),
        (scaled("h_ma", slice(30, None), 1e-4), {}, "h_ma is over 30 dB weaker in slots 30 to 49"),
        (scaled("h_ma", slice(40, None), 0), {}, "h_ma is zero in slots 40 to 49"),
        (
            scaled("h_bc", slice(5, 7), 0, (1, 2)),
            {},
            "h_bc is zero for 1 of its 6 links in slots 5 to 6",
        ),
        (dict, {"reciprocal": True}, "reciprocal=True discards h_bc"),
        (dict, {"rician_k": 3}, "rician_k replaces 75%"),
        (
            lambda data: {name: h / abs(h) / 1000 for name, h in data.items()},
            {"trace_normalize": True},
            r"factor 1000 \(\+60.0 dB",
        ),
    ],
)
def test_what_would_mislead_is_said(tmp_path, spoil, fields, message):
    with pytest.warns(UserWarning, match=message):
        RelayEnv(saved(tmp_path, spoil(arrays()), **fields))


@pytest.mark.filterwarnings("error")
def test_a_sound_trace_gets_no_warning(tmp_path):
    data = arrays()
    for user in (0, 1):
        data["h_bc"][:, :, :, user] = data["h_ma"][..., :2, 2 * user : 2 * user + 2].swapaxes(
            -1, -2
        )
    assert RelayEnv(saved(tmp_path, data, reciprocal=True)).reset()


def test_clusters_are_never_taken_for_relays_in_silence(tmp_path):
    config = saved(tmp_path, data := arrays(z=1)).replace(clusters=3, relays=1)
    with pytest.raises(ValueError, match=r"\(slots, 3, 1, 4, 4\).*found \(50, 1, 3, 4, 4\)"):
        RelayEnv(config)
    saved(tmp_path, {name: h.squeeze() for name, h in data.items()})
    with pytest.warns(UserWarning, match="clusters or relays"):
        RelayEnv(config)


def test_axes_that_fit_two_ways_are_refused(tmp_path):
    save_hdf5(tmp_path / "t.h5", time_last(arrays(z=2, n=2, m=1)), lambda n, h: {n: h.squeeze()})
    with pytest.raises(ValueError, match=r"\(2, 2, 2, 2, 50\).*time last or all axes reversed"):
        RelayEnv(clusters=2, relays=2, antennas=1, trace=tmp_path / "t.h5")


def test_matlabs_own_files_are_listed_by_what_they_hold():
    folder = Path(scipy.io.__file__).parent / "matlab/tests/data"
    files = [*folder.glob("test*_[4-7].*.mat"), *folder.glob("*_functions.mat")]
    assert len(files) > 50
    for file in files:
        with pytest.raises(ValueError, match=r"no array 'h_ma'; found \w+.* is "):
            read_trace(Config(trace=file))


@expects("the intervals of")
def test_a_model_scored_on_its_training_slots_is_refused_also_in_a_copy_of_the_trace(tmp_path):
    config = saved(tmp_path, arrays(2000), trace_train_share=0.9)
    settings = agents.TrainSettings(steps=1, envs=8, rollout=2)
    agents.train(config, tmp_path / "run", settings=settings, progress=False)
    savemat(tmp_path / "copy.mat", arrays(2000))
    wider = config.replace(trace_train_share=0.5, trace=tmp_path / "copy.mat")
    for policy in (agents.load(tmp_path / "run"), PPO("MlpPolicy", CompactEnv(config))):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "the policy was trained")
            evaluate(policy, config, 32, warmup=2)
        with pytest.raises(ValueError, match=r"trained on slots 0 to 1799.*scored on 1000 to"):
            evaluate(policy, wider, 32, warmup=2)
        with pytest.warns(UserWarning, match="flatters it"):
            evaluate(policy, config.replace(trace_split="train"), 32, warmup=2)


def test_the_command_describes_a_trace(tmp_path, bench):
    data = {name: h / abs(h) * 1e-4 for name, h in arrays(z=1).items()}
    savemat(tmp_path / "t.mat", time_last({name: h.repeat(2, axis=0) for name, h in data.items()}))
    printed = bench("trace", "t.mat").stdout
    assert "time last; read as shape (100, 1, 3, 4, 4)" in printed and "-80.0   -80.0" in printed
    assert float(printed.split("h_ma  1: ")[1].split()[0]) == pytest.approx(0.5, abs=0.05)
    assert (
        "Config(clusters=1, relays=3, antennas=2, trace='t.mat', trace_normalize=True)" in printed
    )


def test_a_named_type_beside_the_arrays_is_ignored(tmp_path):
    data = arrays(50)
    with h5py.File(tmp_path / "t.nc", "w") as file:
        file["gain_t"] = np.dtype([("r", "f8"), ("i", "f8")])
        for name, h in data.items():
            pairs = h.astype(complex).view(file["gain_t"].dtype)
            file.create_dataset(name, data=pairs, dtype=file["gain_t"])
    config = saved(tmp_path, data)
    np.testing.assert_equal(
        read_trace(config.replace(trace=tmp_path / "t.nc"))[:2], read_trace(config)[:2]
    )
