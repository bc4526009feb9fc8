"""Why the paper's recipe misses its published row: one change at a time, on a small budget."""

from sweeps import results, run_sweeps, write_table

BUDGET = "experiment=satellite_paper fit.steps=2000 fit.q_samples=2 posterior.draws=16 seed=0,1"
CHANGES = {
    "unchanged": "",
    "filters_start_at_identity": "model.filter.smoothing=0",
    "gaps_start_at_zero": "fit.q_start=zero",
    "beta_starts_at_ols": "fit.q_start=ols",
    "no_biases": "model.bias=false",
    "intrinsic": "model.intrinsic=true",
}
SWEEPS = {name: f"{BUDGET} {change}" for name, change in CHANGES.items()}


def main(argv: list[str] | None = None) -> None:
    output = run_sweeps("recipe", __doc__, SWEEPS, argv)
    write_table(output, results(output, SWEEPS))


if __name__ == "__main__":
    main()
