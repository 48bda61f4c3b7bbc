"""Lineages that are spread over a column for each rank."""

import pytest

from torchlc import io

from ..test_file_cases import outcome

RANK_COLUMNS = {
    "Level_1\tLevel_2\tka\tkb\nB\tX\t1\t2\nB\tY\t3\t4\n": ["B;X", "B;Y"],
    "Domain\tPhylum\tGenus\tka\tkb\nB\tX\tNA\t1\t2\nB\tY\tG\t3\t4\n": ["B;X", "B;Y;G"],
    "Level_1\tLevel_2\tObservation Ids\tka\tkb\nB\tX\t11\t1\t2\nB\tY\t12\t3\t4\n": ["B;X", "B;Y"],
    "#Phylum\tGenus\tka\tkb\nX\tG\t1\t2\nY\tH\t3\t4\n": ["X;G", "Y;H"],
    "species\tgenus\tka\tkb\nG s\tG\t1\t2\n\tH\t3\t4\n": ["G;G s", "H"],
    "Subsystem Level 1\tSubsystem Level 2\tka\tkb\nB\tX\t1\t2\nB\tY\t3\t4\n": ["B;X", "B;Y"],
    "Domain\tPhylum\tka\tkb\nB\tX\t1\t2\nB\tX\t3\t4\n": ["B;X", "B;X (2)"],
}


@pytest.mark.parametrize("text", RANK_COLUMNS)
def test_a_lineage_may_be_spread_over_rank_columns(write, text):
    table, said = outcome(io.read_table, write(text))
    assert list(table) == RANK_COLUMNS[text] and table.to_numpy().tolist() == [[1, 3], [2, 4]]
    assert list(table.index) == ["ka", "kb"] and ("repeat" in said if "(2)" in list(table)[1] else not said)
    assert list(outcome(io.read_taxonomy, write(text))[0].index) == list(table)


def test_the_last_levels_of_functions_tell_their_rows_apart(write):
    text = "Superclass,Subclass,System,Role,ka,kb\nM,X,a,f,1,2\nM,X,b,f,3,4\nM,X,b,g,5,6\n"
    assert outcome(io.read_table, write(text))[0].loc["ka"].to_dict() == {
        "M;X;a;f": 1,
        "M;X;b;f": 3,
        "M;X;b;g": 5,
    }
