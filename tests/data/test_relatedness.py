"""Correlation matrices of a grouping: read from files, aligned by label, and checked."""

import numpy as np
import pandas as pd
import pytest
from designs import kinship

import bayesmeta as bm
from bayesmeta.data.relatedness import for_levels, labelled, read_correlation

LABELS = ["Parus major", "NA", "007", "Bufo_bufo"]
MATRIX = kinship(LABELS)


def as_r_writes_it(path):
    path.write_text(MATRIX.to_csv(sep=" ", index_label=False, quoting=2))


WRITERS = {
    "plain.csv": MATRIX.to_csv,
    "corner.csv": lambda path: MATRIX.to_csv(path, index_label="species"),
    "header only.csv": lambda path: MATRIX.to_csv(path, index=False),
    "european.csv": lambda path: MATRIX.to_csv(path, sep=";", decimal=","),
    "tabs.txt": lambda path: MATRIX.to_csv(path, sep="\t", encoding="utf-16"),
    "table.txt": as_r_writes_it,
    "titled.csv": lambda path: path.write_text(f"Phylogeny\n\n{MATRIX.to_csv()}\nSource: ours\n"),
    "book.xlsx": lambda path: MATRIX.to_excel(path, startrow=2, startcol=1),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files_keep_their_labels_as_typed(name, tmp_path):
    WRITERS[name](tmp_path / name)
    found = read_correlation(tmp_path / name)
    assert list(found.index) == list(found.columns) == LABELS
    assert found.to_numpy() == pytest.approx(MATRIX.to_numpy())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a square matrix"),
        (",a,b,c,d\na,1,0,0,0\nb,0,1,0,0\n", "not a square matrix: it has 2 rows"),
        (",a,b\na,1,high\nb,0,1\n", "row 'a', column 'b' has 'high'"),
        ("((a:1,b:1):1,c:2);\n", "holds a tree"),
    ],
)
def test_other_files_are_refused(text, message, tmp_path):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(bm.InputError, match=message):
        read_correlation(tmp_path / "r.csv")


def test_a_matrix_is_matched_by_label_and_may_cover_more():
    shuffled = MATRIX.iloc[[2, 0, 3, 1], [1, 3, 0, 2]]
    for matrix in (shuffled, MATRIX.reset_index(), MATRIX.reset_index(drop=True)):
        found = for_levels(labelled(matrix, "s"), ["007", "NA"], "s")
        assert found.to_numpy() == pytest.approx(MATRIX.iloc[[2, 1], [2, 1]].to_numpy())


def changed(row, column, value):
    matrix = MATRIX.copy()
    matrix.iloc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (MATRIX.to_numpy(), "has no labels"),
        (pd.DataFrame(MATRIX.to_numpy()), "has no labels"),
        (MATRIX.drop(index="007"), "no row for '007'"),
        (MATRIX.rename(columns={"Parus major": "Parus_major"}), "spells 'Parus major' as 'Parus_m"),
        (pd.concat([MATRIX, MATRIX.iloc[:1]]), "more than one row for Parus major"),
        (changed(1, 2, np.nan), "row 'NA', column '007' has no value, but needs a number"),
        (changed(1, 2, 0.01), "row 'NA', column '007' has 0.01, unlike its mirror image"),
        (changed(1, 2, 1.5), "between −1 and 1"),
        (4 * MATRIX, "has 4, but a correlation matrix has 1. If it is a covariance matrix"),
        (
            0 * MATRIX - 0.5 + 1.5 * np.eye(4),
            "not positive semidefinite: it has the eigenvalue -0.5",
        ),
    ],
)
def test_what_is_no_correlation_matrix_is_refused(matrix, message):
    with pytest.raises(bm.InputError, match=message):
        for_levels(labelled(matrix, "species"), LABELS, "species")
