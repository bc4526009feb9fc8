# @package _global_
# Series under clouds, and with whole dates hidden.
each_row: data=era5,ndvi,storm gaps=own,dates
rows:
  dgmrf: fit=stacked
  samples: fit=stacked fit.samples=20
  date_by_date: fit=stacked fit.rounds=0 fit.transform=none
  linear_in_time: fit=linear_in_time
  whittaker: fit=whittaker
  dineof: fit=dineof
callbacks:
  plot: false
