# @package _global_
# The accuracy table. Each row is one or more sweeps.
rows:
  dgmrf:
    - fit=stacked data=satellite,simulated,landsat,aster,air,stripes,hole,sparse,noisy seed=0,1,2,3,4
    - fit=stacked data=madrid data.pattern=range(8)
    - fit=stacked data=sea,bands
  gpboost:
    - fit=gpboost data=satellite,simulated,landsat,air,stripes,sparse,sea,bands
    - fit=gpboost data=madrid data.pattern=range(8)
    - fit=gpboost data=aster,hole,noisy fit.smoothness=1.5
  biharmonic:
    - fit=biharmonic data=satellite,simulated,landsat,aster,air,stripes,hole,sparse,noisy,sea,bands
    - fit=biharmonic data=madrid data.pattern=range(8)
  gdal:
    - fit=gdal data=satellite,simulated,landsat,aster,air,stripes,hole,sparse,noisy,sea,bands
    - fit=gdal data=madrid data.pattern=range(8)
  linear:
    - fit=linear data=satellite,simulated,landsat,aster,air,stripes,hole,sparse,noisy,sea,bands
    - fit=linear data=madrid data.pattern=range(8)
callbacks:
  plot: false
