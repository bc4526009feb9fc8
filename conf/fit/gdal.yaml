_target_: dgmrf.peers.gdal_fillnodata
