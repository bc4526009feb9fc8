_target_: dgmrf.datasets.cases.chlorophyll
