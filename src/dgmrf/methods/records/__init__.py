"""The method for the records of stations. Start at `method`.

Its `prior` is a filter along time that mixes the stations and leaves white noise. It is given by a
stations × stations covariance for each of some `bands` of frequencies, which `covariances` estimates in the
rounds of `em`. A large network is cut into `groups`. The sd follows `terms`, and stations that have no
reading at all are kriged from the others in `unseen`.
"""
