import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import crmopt as cr
from crmopt.files import limits
from tests.helpers import migration_tables


def same_book(book, other):
    assert book.ids == other.ids
    assert book.exposure.tolist() == other.exposure.tolist()
    for name in ("probabilities", "unit_loss", "loadings", "factor_correlation"):
        assert getattr(book.losses, name) == pytest.approx(getattr(other.losses, name), abs=1e-14)


def write_workbook(path, **sheets):
    with xlsxwriter.Workbook(path) as workbook:
        for name, rows in sheets.items():
            sheet = workbook.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return path


def random_book(rng):
    count = int(rng.integers(3, 12))
    return pd.DataFrame(
        {
            "id": [f"{number:04d}" for number in rng.permutation(count)],
            "exposure": (rng.lognormal(9, 2, count) * rng.choice([1, 1, -1], count)).round(2),
            "pd": rng.integers(1, 900, count) / 10_000,
            "lgd": rng.integers(10, 90, count) / 100,
            "country": ["NA", *rng.choice(["Côte d'Ivoire", "Korea, South", "NA"], count - 1)],
        }
    )


def in_random_dialect(table, rng):
    point, group = [(".", ","), (".", ""), (".", "'"), (",", "."), (",", " "), (",", "")][rng.integers(6)]
    marks, money = str.maketrans({".": point, ",": group}), rng.choice(["{}", "${}", "{} €", "EUR {}"])
    negative = rng.choice(["-{}", "({})"])

    def amount(value):
        return (negative if value < 0 else "{}").format(money.format(f"{abs(value):,.2f}".translate(marks)))

    def share(value):
        return rng.choice([f"{value:.4f}", f"{value:.2%}", f"{1e4 * value:.0f}bp"]).translate(marks)

    header = [rng.choice([name, name.upper(), f" {name.title()} "]) for name in table]
    rows = [[r.id, amount(r.exposure), share(r.pd), share(r.lgd), f"{r.country} "] for r in table.itertuples()]
    rows += [["Total", amount(table.exposure.sum()), "", "", ""]] * rng.integers(2)
    rows.insert(rng.integers(len(rows)), [""] * 5)
    order, margin = rng.permutation(5), [""] * rng.integers(2)
    text = io.StringIO()
    writer = csv.writer(text, delimiter=rng.choice(list(",;\t|")), lineterminator=rng.choice(["\n", "\r\n"]))
    writer.writerows([["Loan book"], []] * rng.integers(2))
    writer.writerows([*margin, *np.array(row)[order]] for row in [header, *rows])
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def test_a_book_reads_back_from_random_dialects(read):
    for seed in range(150):
        rng = np.random.default_rng(seed)
        table = random_book(rng)
        book = read(in_random_dialect(table, rng))
        same_book(book, cr.read_book(table))
        assert book.label("country").tolist() == table.country.tolist(), seed


@pytest.mark.parametrize("suffix", ["tsv", "parquet", "json", "jsonl", "xlsx"])
def test_every_format_gives_the_same_book(suffix, tmp_path):
    table, path = random_book(np.random.default_rng(0)), tmp_path / f"book.{suffix}"
    {
        "tsv": lambda: table.to_csv(path, sep="\t", index=False),
        "parquet": lambda: table.to_parquet(path),
        "json": lambda: path.write_text(json.dumps(table.to_dict("records"))),
        "jsonl": lambda: table.to_json(path, orient="records", lines=True),
        "xlsx": lambda: table.to_excel(path, index=False, startrow=2, startcol=1),
    }[suffix]()
    same_book(cr.read_book(path), cr.read_book(table))


def test_one_workbook_holds_all_tables(tmp_path):
    tables, path = migration_tables(12), tmp_path / "all.xlsx"
    with pd.ExcelWriter(path) as writer:
        for name, table in tables.items():
            table.to_excel(writer, sheet_name=name.title(), index=table.index.name is not None)
    same_book(cr.read_book(path), cr.read_book(**tables))
    same_book(cr.read_book(**{name: f"{path}#{name}" for name in tables}), cr.read_book(**tables))


def test_a_sheets_numbers_are_never_ambiguous(tmp_path):
    rows = [["id", "exposure", "pd", "size"], [1, 1.234, 0.01, 1.5], [2, "2.500,75", "1,5%", 2]]
    book = cr.read_book(write_workbook(tmp_path / "b.xlsx", any=rows))
    assert (book.ids, book.exposure.tolist(), book.labels["size"]) == (("1", "2"), [1.234, 2500.75], ("1.5", "2"))


def test_an_error_cell_is_no_blank(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "b.xlsx") as workbook:
        workbook.add_worksheet("notes").write_formula(1, 0, "=NA()", None, "#N/A")
        sheet = workbook.add_worksheet("positions")
        for number, row in enumerate([["exposure", "pd", "lgd", "lgd_sd"], [1, 0.1, 0.4, 0.1], [2, 0.1, 0.4]], 2):
            sheet.write_row(number, 25, row)
        sheet.write_formula(4, 28, "=1/0", None, "#DIV/0!")
    with pytest.raises(cr.InputError, match=r"^[^\n]*row 5, column 'lgd_sd'.*#DIV/0![^\n]*$"):
        cr.read_book(tmp_path / "b.xlsx")


def test_error_cells_are_no_names():
    table = pd.DataFrame({"exposure": 1, "pd": 0.1, "obligor": ["#1", "#N/A", "#N/A"], "desk": ["a", "#REF!", "b"]})
    book = cr.read_book(table)
    assert (book.labels["obligor"], book.labels["desk"]) == (("#1", "2", "3"), ("a", "", "b"))
    assert any("error cells" in note for note in book.notes)
    for column in ("obligor", "factor", "id"):
        with pytest.raises(cr.InputError, match=f"'{column}': this is a spreadsheet's error"):
            cr.read_book(table.assign(**{column: ["x", "#VALUE!", "#REF!"]}))


def test_faults_of_workbooks(tmp_path):
    rows = [["Title"], [], ["exposure", "pd"], [1, 0.1], [2, 45], ["x", 0.1]]
    path = write_workbook(tmp_path / "b.xlsx", old=rows, new=rows)
    (tmp_path / "text.xlsx").write_text("exposure,pd")
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        sheet.write_row(0, 0, ["exposure", "pd"])
        sheet.write(1_000_000, 16_000, "stray")
    for source, cause in [
        (path, "b.xlsx#old"),
        (f"{path}#neww", "Did you mean 'new'"),
        (f"{path}#new", "(?s)#new, row 6, column 'exposure'.*row 5, column 'pd'"),
        (tmp_path / "text.xlsx", "not a readable workbook"),
        (tmp_path / "far.xlsx", "stray cells"),
        (tmp_path / "none.xlsx", "cannot be read"),
    ]:
        with pytest.raises(cr.InputError, match=cause):
            cr.read_book(source)


@pytest.mark.parametrize("text", ['{"exposure": [1]}', "[1, 2]", '[{"exposure": 1,}]'])
def test_json_must_be_records(text, tmp_path):
    (tmp_path / "b.json").write_text(text)
    with pytest.raises(cr.InputError, match=r"record"):
        cr.read_book(tmp_path / "b.json")


@pytest.mark.parametrize("what", ["bytes", "rows", "factors", "unpacked bytes"])
def test_limits(what, read, monkeypatch, tmp_path):
    monkeypatch.setitem(limits.MOST, what, 2)
    path = write_workbook(tmp_path / "b.xlsx", b=[["exposure", "pd", "factor"], *([1, 0.1, name] for name in "uvw")])
    with pytest.raises(cr.InputError, match=f"{what}, above the limit of 2"):
        cr.read_book(path)
