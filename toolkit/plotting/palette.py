"""The colours of every figure."""

PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"),
    *("#332288", "#ddcc77", "#882255", "#44aa99", "#999933"),
)
"""Six of Okabe and Ito (2008) and five of Tol (2021), both chosen for readers who are colour-blind."""

NO_UNIT = "#999999"


def colour(label: int) -> str:
    """A unit's colour in every figure. Grey is kept for no unit."""
    return NO_UNIT if label < 0 else PALETTE[label % len(PALETTE)]
