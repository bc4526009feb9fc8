"""The fit of `fill`, in closed form: a variogram, members, then hold-outs. Start at `learn`. No torch."""
