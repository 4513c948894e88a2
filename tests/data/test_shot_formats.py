"""The same shots, stored in every supported way, read back the same."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gbsvalidate.data.shots import open_shots, packed, part, text

COUNTS = np.random.default_rng(0).poisson(1.0, (300, 12))
NAMES = [f"m{mode}" for mode in range(12)]
FRAME = pd.DataFrame(COUNTS, columns=NAMES)
SHUFFLED = FRAME[sorted(NAMES)]
TIMES = pd.date_range("2024-01-01", periods=300, freq="s")
CSV = SHUFFLED.to_csv(index=False, lineterminator="\n")
BARE = FRAME.to_csv(index=False, header=False, lineterminator="\n")


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(part, "BATCH_BYTES", 1000)
    monkeypatch.setattr(text, "_CHUNK_CHARACTERS", 700)
    monkeypatch.setattr(packed, "_CHUNK_RECORDS", 32)


def read(shots, start=0, stop=None):
    batches = list(shots.read(start, shots.count if stop is None else stop))
    for batch in batches:
        assert batch.flags.c_contiguous
        assert batch.dtype in (np.uint8, np.uint16)
    return np.concatenate(batches, axis=1).T


def lists(kind):
    return lambda p: pq.write_table(pa.table({"t": TIMES, "n": pa.array([*COUNTS], kind)}), p)


def saved(content, encoding="utf-8"):
    return lambda p: p.write_bytes(content.encode(encoding))


WRITERS = {
    "plain.parquet": FRAME.to_parquet,
    "shuffled.parquet": lambda p: SHUFFLED.to_parquet(p, row_group_size=70),
    "floats.parquet": lambda p: FRAME.astype("float32").to_parquet(p, compression="gzip"),
    "mixed.parquet": lambda p: FRAME.astype({"m0": "uint8", "m3": float}).to_parquet(p),
    "nullable.parquet": lambda p: FRAME.astype("Int16").to_parquet(p, compression="brotli"),
    "index.parquet": lambda p: FRAME.set_index(np.arange(300) ** 2).to_parquet(p),
    "extras.parquet": lambda p: FRAME.assign(shot=range(300), at=TIMES, kelvin=4.2).to_parquet(p),
    "list.parquet": lists(pa.list_(pa.int64())),
    "large_list.parquet": lists(pa.large_list(pa.float64())),
    "fixed_list.parquet": lists(pa.list_(pa.int64(), 12)),
    "plain.npy": lambda p: np.save(p, COUNTS),
    "borealis.npy": lambda p: np.save(p, COUNTS[:, None].astype("uint8")),
    "three_axes.npy": lambda p: np.save(p, COUNTS.reshape(-1, 3, 4).astype(">f4")),
    "fortran.npy": lambda p: np.save(p, np.asfortranarray(COUNTS.reshape(-1, 3, 4))),
    "stored.npz": lambda p: np.savez(p, T=np.eye(2), samples=COUNTS),
    "deflated.npz": lambda p: np.savez_compressed(p, COUNTS),
    "fortran.npz": lambda p: np.savez_compressed(p, np.asfortranarray(COUNTS)),
    "savetxt.txt": lambda p: np.savetxt(p, COUNTS),
    "commented.txt": lambda p: np.savetxt(p, SHUFFLED, header=" ".join(SHUFFLED), footer="end"),
    "aligned.dat": lambda p: np.savetxt(p, COUNTS, fmt="%4d"),
    "counter.txt": lambda p: np.savetxt(p, np.c_[np.arange(300), COUNTS], fmt="%d"),
    "index.csv": SHUFFLED.to_csv,
    "numbers.csv": pd.DataFrame(COUNTS).to_csv,
    "numbers_only.csv": lambda p: pd.DataFrame(COUNTS).to_csv(p, index=False),
    "r_style.csv": lambda p: SHUFFLED.to_csv(p, index_label=False),
    "times.csv": FRAME.set_index(TIMES).to_csv,
    "bare_times.csv": lambda p: FRAME.set_index(TIMES).to_csv(p, header=False),
    "remarks.csv": lambda p: SHUFFLED.assign(remark=["a, b"] + [""] * 299).to_csv(p),
    "german.csv": lambda p: FRAME.astype(float).to_csv(p, sep=";", decimal=","),
    "quoted.tsv": lambda p: FRAME.to_csv(p, sep="\t", quoting=1),
    "bare.csv": saved(BARE.strip()),
    "bom.csv": saved(BARE, "utf-8-sig"),
    "utf16.csv": saved(CSV.replace("\n", "\r\n"), "utf-16"),
    "unmarked_utf16.csv": saved(CSV, "utf-16-be"),
    "mac.csv": saved(CSV.replace("\n", "\r")),
    "blank_lines.csv": saved(CSV.replace("\n", "\n\n,,,\n")),
    "trailing.csv": saved(CSV.replace("\n", ",\n").replace(",", ", ")),
    "title.csv": saved(f"Mesure réalisée,,,\nRun,12\n\n{CSV}", "cp1252"),
    "words.csv": saved(f"{','.join('abcdefghijkl')}\n{','.join('-' * 12)}\n{BARE}"),
    "units.csv": saved(CSV.replace("\n", "\n" + ",".join(["photons"] * 12) + "\n", 1)),
}


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("name", WRITERS)
def test_every_form_gives_the_same_shots(tmp_path, name):
    WRITERS[name](tmp_path / name)
    shots = pickle.loads(pickle.dumps(open_shots(tmp_path / name)))
    assert (shots.count, shots.modes) == COUNTS.shape
    for start, stop in (0, 300), (71, 213), (140, 141), (299, 300):
        np.testing.assert_array_equal(read(shots, start, stop), COUNTS[start:stop])
    assert not list(shots.read(5, 5))


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("extras.parquet", "'shot', 'at', 'kelvin'"),
        ("shuffled.parquet", "order of their numbers"),
        ("three_axes.npy", "4 × spatial mode + time bin"),
        ("stored.npz", "set aside 'T'"),
        ("counter.txt", "Set aside the column '0'"),
        ("numbers_only.csv", "for column numbers"),
        ("title.csv", "title row 'Run 12'"),
        ("words.csv", "in the file's order: 'a', 'b'"),
        ("blank_lines.csv", "Skipped 600 blank"),
    ],
)
def test_nothing_is_set_aside_in_silence(tmp_path, name, note):
    WRITERS[name](tmp_path / name)
    assert note in " ".join(open_shots(tmp_path / name).notes)


@pytest.mark.parametrize("name", ["plain.parquet", "plain.npy", "savetxt.txt", "bare.csv"])
def test_plain_files_need_no_notes(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert open_shots(tmp_path / name).notes == ()


@pytest.mark.parametrize("values", [COUNTS > 0, COUNTS + 60_000], ids=["clicks", "bright"])
@pytest.mark.parametrize("name", ["a.parquet", "a.csv", "a.npy"])
def test_booleans_and_large_counts(tmp_path, name, values):
    frame = pd.DataFrame(values, columns=NAMES)
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv")
    np.save(tmp_path / "a.npy", values)
    np.testing.assert_array_equal(read(open_shots(tmp_path / name)), values)


@pytest.mark.parametrize(
    ("name", "columns", "modes"),
    [
        ("shuffled.parquet", ["m10", "m2"], [10, 2]),
        ("shuffled.parquet", "m1*", [1, 10, 11]),
        ("index.csv", ["m11", 1], [11, 0]),
        ("bare.csv", [3, 1], [3, 1]),
        ("fortran.npy", [7, 2], [7, 2]),
        ("stored.npz", "samples", range(12)),
    ],
)
def test_columns_choose_and_order_the_modes(tmp_path, name, columns, modes):
    WRITERS[name](tmp_path / name)
    shots = open_shots(tmp_path / name, columns=columns)
    np.testing.assert_array_equal(read(shots), COUNTS[:, modes])


@pytest.mark.parametrize("pattern", ["", "part*.parquet"])
def test_many_files_go_in_natural_order(tmp_path, pattern):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    for k in range(13):  # the last is empty
        (SHUFFLED if k % 2 else FRAME)[25 * k : 25 * k + 25].to_parquet(folder / f"part{k}.parquet")
    (folder / "_SUCCESS").touch()
    (folder / "README.txt").write_text("Tuesday")
    shots = open_shots(folder / pattern)
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda start: read(shots, start, start + 30), range(0, 300, 30)))
    np.testing.assert_array_equal(np.concatenate(blocks), COUNTS)
    (folder / "part0.parquet").unlink()  # a file outside the range is never opened
    np.testing.assert_array_equal(read(shots, 25, 60), COUNTS[25:60])


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("format", ["jiuzhang1", "jiuzhang2"])
def test_packed_records_match_a_bit_by_bit_reading(tmp_path, format):
    size = 16 if format == "jiuzhang1" else 24
    data = np.random.default_rng(1).bytes(200 * size)
    (tmp_path / "raw.bin").write_bytes(data)
    expected = []
    for record in (data[k : k + size] for k in range(0, len(data), size)):
        if format == "jiuzhang1":
            bits = "-" + f"{int.from_bytes(record, 'big'):0128b}"
            kept = [bits[k] for k in range(17, 121) if k not in (23, 25, 26, 44)]
            if bits[128] == "1":
                continue
        else:
            words = [int.from_bytes(record[k : k + 4], "little") for k in range(0, 24, 4)]
            bits = "-" + "".join(f"{word:032b}" for word in words)
            kept = [bits[k] for k in [*range(9, 81), *range(102, 177)] if k not in (17, 36, 60)]
        expected.append([*map(int, reversed(kept))])
    shots = open_shots(tmp_path / "raw.bin", format=format)
    assert shots.modes == (100 if format == "jiuzhang1" else 144)
    np.testing.assert_array_equal(read(shots), expected)
    np.testing.assert_array_equal(read(shots, 21, 77), expected[21:77])
    assert (f"Dropped {200 - len(expected)} flagged" in str(shots.notes)) == (format == "jiuzhang1")


@pytest.mark.parametrize("name", ["a.parquet", "a.npy", "a.npz"])
def test_reading_holds_a_small_part_of_the_shots(tmp_path, monkeypatch, name):
    monkeypatch.setattr(part, "BATCH_BYTES", 2**17)
    counts = np.random.default_rng(2).integers(0, 4, (8, 4_000_000 if "parq" in name else 500_000))
    counts = counts.astype(np.uint8)
    if name == "a.parquet":
        table = pa.table(list(counts), names=NAMES[:8])
        pq.write_table(table, tmp_path / name, row_group_size=len(table))
    else:
        (np.save if name == "a.npy" else np.savez_compressed)(tmp_path / name, counts.T.copy())
    shots, before, arrow_peak = open_shots(tmp_path / name), pa.total_allocated_bytes(), 0
    tracemalloc.start()
    for _ in shots.read(0, shots.count):
        arrow_peak = max(arrow_peak, pa.total_allocated_bytes() - before)
    peak = tracemalloc.get_traced_memory()[1] + arrow_peak
    tracemalloc.stop()
    assert peak < counts.nbytes / 3
