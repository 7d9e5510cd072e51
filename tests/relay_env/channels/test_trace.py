import h5py
import numpy as np
import pytest
from scipy.io import savemat

from baselines import MWMaxLink, RandomValid
from relay_env import Config, RelayEnv, channel_views, evaluate
from relay_env.channels.trace_files import read_trace
from tests import literal
from tests.helpers import first_valid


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


WRITERS = {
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


def test_evaluation_measures_each_test_slot_once_and_no_training_slot(tmp_path):
    data, met = arrays(1000), []
    config = saved(tmp_path, data)
    slot_of = {np.float32(h.real): slot for slot, h in enumerate(data["h_ma"][:, 0, 0, 0, 0])}

    def policy(observation):
        met.append(slot_of[observation["csi_ma"][0]])
        return first_valid(observation)

    evaluate(policy, config, 160, warmup=10)
    assert min(met) == 800
    assert sorted(met[160:]) == list(range(810, 970))
    with pytest.raises(
        ValueError, match="test split of the trace has 200 slots, which allows slots=160"
    ):
        evaluate(RandomValid(config), config, 1000, warmup=10)


def test_the_reference_policy_runs_on_a_trace(tmp_path):
    config = saved(tmp_path, arrays(4000))
    traced, drawn = (evaluate(MWMaxLink(c), c, 600) for c in (config, config.replace(trace=None)))
    assert traced.sum_rate.low < drawn.sum_rate.high and drawn.sum_rate.low < traced.sum_rate.high
