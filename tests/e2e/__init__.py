"""Real clients and servers. `make e2e` installs them, and runs these with only loopback."""
