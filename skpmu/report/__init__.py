"""Results as words, tables, plots and pages. Nothing here estimates, or decides what matters."""

__all__: list[str] = []
