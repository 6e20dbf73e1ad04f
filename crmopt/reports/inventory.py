"""What was read, for `crmopt check`."""

from typing import Any

from crmopt.book.book import Book
from crmopt.book.losses import DEFAULT, CreditModel
from crmopt.errors import listing
from crmopt.summary import Section, amount


def inventory(book: Book) -> dict[str, Any]:
    exposure, model = book.exposure, book.losses
    found: dict[str, Any] = {
        "positions": len(book),
        "obligors": len(set(book.labels["obligor"])),
        "long_exposure": float(exposure[exposure > 0].sum()),
        "short_exposure": float(exposure[exposure < 0].sum()),
        "labels": list(book.labels),
    }
    ranges = {"exposure": exposure, "return": book.returns}
    if isinstance(model, CreditModel):
        found |= {"states": list(model.states[::-1]), "factors": list(model.factors)}
        ranges["pd"] = model.probabilities[:, DEFAULT]
        ranges["lgd"] = model.unit_loss[:, DEFAULT]
        ranges["correlation"] = ((model.loadings @ model.factor_correlation) * model.loadings).sum(axis=1)
    else:
        found["scenarios"] = len(model.weights)
    found["ranges"] = {
        name: {"least": float(values.min()), "mean": float(values.mean()), "greatest": float(values.max())}
        for name, values in ranges.items()
        if values is not None
    }
    return found


def inventory_sections(found: dict[str, Any]) -> list[Section]:
    counts = [
        [name.replace("_", " "), listing(value) if isinstance(value, list) else amount(value)]
        for name, value in found.items()
        if name != "ranges"
    ]
    ranges = [[name, *map(amount, ends.values())] for name, ends in found["ranges"].items()]
    return [Section("Book", [""], counts), Section("As read", ["least", "mean", "greatest"], ranges)]
