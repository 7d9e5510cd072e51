import pytest

from relay_bench.sweeps import sweep_file
from tests.helpers import SAMPLES

CLEAN = (SAMPLES / "sweep-v1.toml").read_text(encoding="utf-8")


def points(tmp_path, content):
    (tmp_path / "sweep.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return [
        (e.label, e.network, e.grid, e.job.key())
        for e in sweep_file.read(tmp_path / "sweep.toml").entries
    ]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_a_file_saved_on_windows_gives_the_same_points(tmp_path, encoding, newline):
    assert points(tmp_path, CLEAN.replace("\n", newline).encode(encoding)) == points(
        tmp_path, CLEAN
    )


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"bpsk"', '"BPSK"'),
        ("[0, 5]", "[0.0, 5.0, 5]"),
        ("TW-Max-Min", "twmaxmin"),
        ("2000", "2e3"),
    ],
)
def test_other_spellings_give_the_same_points(tmp_path, old, new):
    assert old in CLEAN
    assert points(tmp_path, CLEAN.replace(old, new)) == points(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("snr_db", "snr", "unknown field 'snr': did you mean 'snr_db'"),
        ("[grid]", "[gird]", "did you mean 'grid'"),
        ("max_slots", "max_slot", "stop: unknown field 'max_slot': did you mean 'max_slots'"),
        ("label", "lable", "policies.0: unknown field 'lable': did you mean 'label'"),
        ('"TW-Max-Min"', '"TW-MaxMim"', "did you mean 'TW-Max-Min'"),
        ('"ber"', '"berr"', "did you mean 'ber'"),
        ("[0, 5]", "[0, 5, 500]", "snr_db=500"),
        ("[0, 5]", "[]", "grid.snr_db"),
        ("[0, 5]", str(list(range(6000))), "12,000 points and the limit is 10,000"),
        ("[0, 5]", "[0, 5", "line"),
        ("relays = 2", "relays =\xa02", "line 5.*no-break space"),
        ('"TW-Max-Min"', '""', "unknown policy ''"),
        ("relays = 2", "snr_db = 2", "both in the grid and fixed"),
        ("format = 1", "format = 2", "format=2"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_anywhere_is_named_before_any_work(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        points(tmp_path, CLEAN.replace(old, new))


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    with pytest.raises(ValueError, match=r"line 2 .* save the file as UTF-8"):
        points(tmp_path, CLEAN.encode("cp1252"))
