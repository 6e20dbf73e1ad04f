import pandas as pd
import pytest

import crmopt as cr
from crmopt.files.books.by_label import read_by_label
from crmopt.files.tables.table import Reading


@pytest.mark.parametrize("text", ["Desk,Weight (%)\nnorth,30\nsouth,70\n", "Weight (%),Desk\n30,north\n70,south\n"])
def test_the_label_may_stand_on_either_side(text, tmp_path):
    book = cr.read_book(pd.DataFrame({"exposure": 1, "pd": 0.01, "Desk": ["north", "south"]}))
    (path := tmp_path / "weights.csv").write_text(text)
    found = read_by_label(path, book, "id", Reading())
    assert (found.index.name, found.to_dict()) == ("Desk", {"north": 0.3, "south": 0.7})
