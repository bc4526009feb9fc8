"""From a command line to checked configs, one for each run. Start at `overrides.check_command`."""

CONFIG_MODULE = "dgmrf.conf"
PRIMARY_CONFIG = "config"
HYDRA_VERSION = "1.3"  # whose defaults the configs are written for
