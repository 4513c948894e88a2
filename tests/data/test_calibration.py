"""Calibration files give the right numbers, or a message with the place."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import mmwrite, savemat
from scipy.sparse import coo_array

from gbsvalidate.data.calibration import read_array
from gbsvalidate.support.errors import InputError

T = np.array([[0.5 + 0.25j, -0.125j, 0.001], [-0.5 - 0.002j, 0, 0.25 + 0.5j]])
R = np.array([0.65, 1.0, 0.7])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("T.npy", np.save),
        ("T.npz", np.savez),
        ("T.txt", np.savetxt),
        ("T.csv", lambda p, v: np.savetxt(p, v, delimiter=",", header="Tuesday")),
        ("T.csv", lambda p, v: pd.DataFrame(v).to_csv(p)),
        ("T.csv", lambda p, v: pd.DataFrame(v).to_csv(p, index=False, encoding="utf-16")),
        (
            "T.csv",
            lambda p, v: pd.DataFrame(v, ["a", "b"]).add_prefix("in").iloc[:, ::-1].to_csv(p),
        ),
        ("T.txt", lambda p, v: p.write_text(str(v))),
        ("T.txt", lambda p, v: p.write_text(str(v.tolist()))),
        ("T.xlsx", lambda p, v: pd.DataFrame(v).to_excel(p, startrow=2, startcol=1)),
        ("T.mat", lambda p, v: savemat(p, {"T": v, "comment": "Tuesday"})),
        ("T.mat", lambda p, v: savemat(p, {"T": coo_array(v)})),
        ("T.mtx", mmwrite),
        ("T.mtx", lambda p, v: mmwrite(p, coo_array(v))),
    ],
)
@pytest.mark.parametrize("matrix", [T, T.real], ids=["complex", "real"])
def test_matrices_as_libraries_write_them(tmp_path, name, write, matrix):
    write(tmp_path / name, matrix)
    values, _ = read_array(tmp_path / name, ndim=2)
    np.testing.assert_array_equal(values, matrix, strict=True)


@pytest.mark.parametrize(
    "text",
    [
        "0.5+0.25i,-0-0.125i,0.001+0i\n-0.5-0.002i,0+0i,0.25+0.5i\n",
        "  0.5 + 0.25i   0.0 - 0.125i   0.001 + 0.0i\n -0.5 - 0.002i   0 + 0i   0.25 + 0.5i",
        "[0.5+0.25i -0.125i 1e-3; -0.5-2e-3i 0 0.25+0.5i];",
        '"0.5 + 0.25*I","0. - 0.125*I",1.*^-3\n"-0.5 - 2.*^-3*I",0,"0.25 + 0.5*I"',
        "{{0.5` + 0.25` I, -0.125 I, 1.`*^-3},\n {Complex[-0.5, -0.002], 0, 0.25 + 0.5 I}}",
        "0,5+0,25i;-0,125i;0,001\r\n-0,5-0,002i;0;0,25+0,5i\r\n;;\r\n",
        "0,5+0,25i -0,125i 1,0E-3\n−0,5−0,002i 0 0,25+0,5i",
    ],
)
def test_complex_numbers_as_people_write_them(tmp_path, text):
    (tmp_path / "T.txt").write_bytes(text.encode())
    np.testing.assert_array_equal(read_array(tmp_path / "T.txt", ndim=2)[0], T)


@pytest.mark.parametrize(
    ("text", "noted"),
    [
        ("0.65\n1\n0.7\n", False),
        ("0.65, 1, 0.7", False),
        ("[0.65 1.\n 0.7]", False),
        ("# Tuesday\n0.65 1 0.7", False),
        ("0,65\n1\n0,7\n", True),
        ("r\n0,65\n1,0\n0,70\n", True),
        ("0,65;1;0,7", True),
        ("Squeezing on 3 May\n\nsource,r\n1,0.65\n2,1\n3,0.7", True),
        (",0\n0,0.65\n1,1.0\n2,0.7", True),
        ('"source","r"\n"1","0.65"\n"2","1"\n"3","0.7"', True),
        ("r,source\n0.65,1.0\n1,2.0\n0.7,3.0", True),
        ("source,r\n-,-\n1,0.65\n2,1\n3,0.7", True),
        ("０．６５\n1\n0.7", False),
        ("A 0.65\nB 1\nC 0.7", True),
    ],
)
def test_vectors(tmp_path, text, noted):
    (tmp_path / "r.txt").write_text(text)
    values, notes = read_array(tmp_path / "r.txt", ndim=1)
    np.testing.assert_array_equal(values, R, strict=True)
    assert bool(notes) == noted


@pytest.mark.parametrize(
    ("text", "ndim", "cause"),
    [
        ("0.1,0.2\n\n0.3,nan\n", 2, "line 3, column 2 is 'nan'"),
        ("0.1,0.2,0.3\n0.3,,0.1\n0,0,0", 2, "line 2, column 2 is empty"),
        ("O.1,0.2\n0.3,0.1\n", 2, "line 1, column 1 is 'O.1'"),
        ("0.1,0.2\n0.3,0.1\n0.3\n", 2, "line 3 has 1 values"),
        ("0.1;1.234,5\n0.3;0.1\n", 2, "line 1, column 2"),
        ("[[0.1, 0.2], ..., [0.3, 0.4]]", 2, "outside the brackets"),
        ("0.1 0.2\n0.3 0.4", 1, "one row or one column"),
        ("0,65", 1, "one number or two"),
        ("0.1,(0.2)\n0.3,0.1\n", 2, "line 1, column 2 is '.0.2.'"),
        ("#REF!,0.2\n0.3,0.1\n0,0", 2, "line 1, column 1 is '#REF!'"),
        ("in0,in1,in2\n0.1,0.2,\n0.3,0.1,\n", 2, "line 2, column 3 is empty"),
        ("a,0.1,0.2\nb,0.3,0.1\nSum,0.4,0.3", 2, "line 3 is labelled 'Sum'"),
        ("source,r\n1,\n2,\n3,\n", 1, "no column of numbers"),
        ("0.6S\n0.7\n0.8", 1, "line 1, column 1 is '0.6S'"),
        ('r\n0.6\n""\n0.8', 1, "line 3 has an empty value"),
    ],
)
def test_bad_text(tmp_path, text, ndim, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=f"a.csv: .*{cause}"):
        read_array(tmp_path / "a.csv", ndim=ndim)


def test_a_header_tells_two_columns_from_decimal_commas(tmp_path):
    (tmp_path / "r.csv").write_text("source,r\n1,1\n2,0\n3,1\n")
    assert read_array(tmp_path / "r.csv", ndim=1)[0].tolist() == [1, 0, 1]


def test_matrix_market_numbers_are_read_whole(tmp_path):
    text = "%%MatrixMarket matrix array real general\n2\xa01\n0.5\n0.25\n"
    (path := tmp_path / "T.mtx").write_text(text, encoding="utf-8")
    assert read_array(path, ndim=2)[0].tolist() == [[0.5], [0.25]]
    path.write_text(text.replace(".", ","), encoding="utf-8")
    with pytest.raises(InputError, match=r"line 3 .* decimal point"):
        read_array(path, ndim=2)


def test_bad_binary_files(tmp_path):
    np.save(tmp_path / "nan.npy", [[0, 0], [np.nan, 0]])
    np.save(tmp_path / "objects.npy", np.array([{}]))
    savemat(tmp_path / "struct.mat", {"T": {"re": 1}})
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM")
    causes = {"nan.npy": "row 1, column 0 .* NaN", "objects.npy": "pickled"}
    causes |= {"struct.mat": "no plain array", "new.mat": "v7.3"}
    for suffix in "npy", "npz", "mat", "mtx", "xlsx":
        (tmp_path / f"junk.{suffix}").write_text("junk")
        causes[f"junk.{suffix}"] = "corrupt"
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read_array(tmp_path / name, ndim=2)


@pytest.mark.parametrize("name", ["a.mat", "a.npz", "a.xlsx"])
def test_a_file_of_several_arrays_needs_a_key(tmp_path, name):
    savemat(tmp_path / "a.mat", {"T": T, "r": R})
    np.savez(tmp_path / "a.npz", T=T, r=R)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for sheet, values in ("T", T.real), ("r", R):
            pd.DataFrame(values).to_excel(book, sheet_name=sheet, header=False, index=False)
    with pytest.raises(InputError, match="'T', 'r'"):
        read_array(tmp_path / name, ndim=1)
    np.testing.assert_array_equal(read_array(tmp_path / name, ndim=1, key="r")[0], R)
