# @package _global_
# Each kind of wrong value, beside trusting all values and beside knowing the wrong ones (the oracle).
defaults:
  - override /fit: stacked

rows:
  spikes: data=satellite,air,landsat,era5,ndvi faults=spikes fit.suspects=auto,trust
  spikes_oracle: data=satellite,air,landsat,era5,ndvi faults=spikes faults.oracle=true
  rims: data=satellite,air,landsat,era5,ndvi faults=rims fit.suspects=auto,trust
  rims_oracle: data=satellite,air,landsat,era5,ndvi faults=rims faults.oracle=true
  missed: data=era5,ndvi faults=missed fit.suspects=auto,trust
  missed_oracle: data=era5,ndvi faults=missed faults.oracle=true
  leaks: data=ndvi faults=leaks fit.suspects=auto,trust
  leaks_oracle: data=ndvi faults=leaks faults.oracle=true
  slips: data=sic97,walker faults=slips fit.suspects=auto,trust
  no_slips: data=sic97,walker

callbacks:
  plot: false
