import osejax

# Each of pytest's workers has one core. Tests of several devices start processes of their own.
osejax.configure(cores=1, cache=False)
