"""Probing: one probe for each color of a graph or a grid, with error bars from a single round.

    method.py, colored.py   `Probing`, and what it shares with `RowNorms`
    schedule.py             which probe has which color, and which colors are probed twice
    color_sums.py           what each probe adds to a round's sums
    error_bars.py           from those sums to each entry's standard error
    reduced_error_bars.py   the same for a reduction, such as the trace

`Auto` forms several estimates from the same probes, and blends them:

    routes.py               what `Auto` calls
    auto_colored.py         the products, and which estimates they give
    deflation.py            the estimates that first subtract a low-rank part
    blending.py             their weights, and the blend's standard error
    blended_rounds.py       several rounds, for a large budget or a tolerance
"""
