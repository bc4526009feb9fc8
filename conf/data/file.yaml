_target_: dgmrf.datasets.file.from_file
path: ???
var: null
band: null
nodata: []
covariates: []
seed: 0
domain: null
