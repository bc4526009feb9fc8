"""The satellite table: the paper's six DGMRF rows and its ablation, beside the published rows."""

import pandas as pd
from sweeps import results, run_sweeps, write_table

from dgmrf.scores import SCORE_NAMES

LINEAR = {
    "seq5_depth1": "model/filter=seq5 model.depth=1",
    "seq5_depth3": "model/filter=seq5 model.depth=3",
    "seq5_depth5": "model/filter=seq5 model.depth=5",
    "seq3_depth5": "model/filter=seq3 model.depth=5",
}
# A five-hundredth of the paper's 100,000 steps of ten samples each.
NON_LINEAR = "model.depth=5 model.activation=prelu fit=paper fit.steps=2000 fit.q_samples=1"
ROWS = {
    **{name: f"{options} model.intrinsic=false" for name, options in LINEAR.items()},
    "plus_depth5": "model/filter=plus model.depth=5",
    "seq5_depth5_ols": "model.depth=5 model.trend=ols",
    **{f"{name}_intrinsic": f"{options} model.intrinsic=true" for name, options in LINEAR.items()},
    "seq5_depth5_prelu": NON_LINEAR,
    "seq5_depth5_prelu_correlated": f"{NON_LINEAR} fit.q_depth=4",
}
SWEEPS = {name: f"data=satellite seed=0,1,2,3,4 {options}" for name, options in ROWS.items()}

# Sidén and Lindsten (2020), Table 1 and the supplement: MAE, RMSE, CRPS, INT, CVG, and their sds over seeds.
PUBLISHED_DGMRF = {
    "seq5_depth1": ((1.06, 1.42, 0.76, 7.21, 0.97), (0.029, 0.040, 0.011, 0.216, 0.000)),
    "seq5_depth3": ((0.95, 1.30, 0.75, 8.29, 0.97), (0.022, 0.042, 0.019, 0.462, 0.001)),
    "seq5_depth5": ((0.93, 1.25, 0.74, 8.14, 0.97), (0.037, 0.051, 0.012, 0.461, 0.001)),
    "seq3_depth5": ((1.16, 1.57, 0.81, 6.98, 0.97), (0.066, 0.097, 0.039, 0.171, 0.003)),
    "plus_depth5": ((1.09, 1.47, 0.78, 7.63, 0.97), (0.039, 0.056, 0.018, 0.221, 0.001)),
    "seq5_depth5_ols": ((1.25, 1.74, 0.90, 8.45, 0.89), ()),
    "seq5_depth5_prelu": ((1.37, 1.87), (0.066, 0.092)),
}
# The same table: the entries of the competition of Heaton et al. (2019), and deep image prior.
PUBLISHED_OTHERS = {
    "FRK": (1.96, 2.44, 1.44, 14.08, 0.79),
    "Gapfill": (1.33, 1.86, 1.17, 34.78, 0.36),
    "LatticeKrig": (1.22, 1.68, 0.87, 7.55, 0.96),
    "LAGP": (1.65, 2.08, 1.17, 10.81, 0.83),
    "MetaKriging": (2.08, 2.50, 1.44, 10.77, 0.89),
    "MRA": (1.33, 1.85, 0.94, 8.00, 0.92),
    "NNGP": (1.21, 1.64, 0.85, 7.57, 0.95),
    "Partition": (1.41, 1.80, 1.02, 10.49, 0.86),
    "Predictive process": (2.15, 2.64, 1.55, 15.51, 0.83),
    "SPDE": (1.10, 1.53, 0.83, 8.85, 0.97),
    "Tapering": (1.87, 2.45, 1.32, 10.31, 0.93),
    "Periodic embedding": (1.29, 1.79, 0.91, 7.44, 0.93),
    "Deep image prior": (1.53, 2.06),
    "Deep image prior, ensemble": (1.30, 1.67, 0.96, 11.82, 0.72),
}


def published() -> pd.DataFrame:
    rows = [(name, "5", *values) for name, values in PUBLISHED_DGMRF.items()]
    rows += [(name, "–", means, ()) for name, means in PUBLISHED_OTHERS.items()]
    return pd.DataFrame(
        {"row": name, "source": "published", "runs": runs}
        | dict(zip(SCORE_NAMES, means, strict=False))
        | {f"{score}_sd": sd for score, sd in zip(SCORE_NAMES, sds, strict=False)}
        for name, runs, means, sds in rows
    )


def main(argv: list[str] | None = None) -> None:
    output = run_sweeps("satellite", __doc__, SWEEPS, argv)
    measured = results(output, SWEEPS)
    measured.insert(1, "source", "measured")
    order = [*SWEEPS, *PUBLISHED_OTHERS]
    table = pd.concat([measured, published()])
    table = table.sort_values("row", key=lambda rows: rows.map(order.index), kind="stable")
    write_table(output, table)


if __name__ == "__main__":
    main()
