"""A cloud of particles in Parcels, binned. Usage: peer_parcels.py CURRENTS COUNT OUTPUT"""

import sys

import numpy as np
import parcels

path, count, output = sys.argv[1], int(sys.argv[2]), sys.argv[3]
names = {name: name for name in ("lon", "lat", "time")}
fields = parcels.FieldSet.from_netcdf(path, {"U": "u", "V": "v"}, names)
# A Gaussian about (25, -36), by its distances and bearings.
random, middle = np.random.default_rng(0), np.radians(-36)
angle = 50e3 / 6371e3 * np.sqrt(random.exponential(size=count))
bearing = random.uniform(0, 2 * np.pi, count)
lat = np.arcsin(np.sin(middle) * np.cos(angle) + np.cos(middle) * np.sin(angle) * np.cos(bearing))
lon = np.arcsin(np.sin(bearing) * np.sin(angle) / np.cos(lat))
cloud = parcels.ParticleSet(
    fields, parcels.JITParticle, lon=25 + np.degrees(lon), lat=np.degrees(lat)
)
cloud.execute(parcels.AdvectionRK4, runtime=2 * 86400, dt=4 * 3600, verbose_progress=False)
cells = (np.arange(129) - 0.5) / 127
edges = 15 + 20 * cells.clip(0, 1), -41 + 10 * cells.clip(0, 1)
counts = np.histogram2d(
    cloud.particledata.data["lon_nextloop"], cloud.particledata.data["lat_nextloop"], edges
)[0]
areas = 6371e3**2 * np.outer(np.diff(np.radians(edges[0])), np.diff(np.sin(np.radians(edges[1]))))
np.save(output, counts / count * np.pi * 50e3**2 / areas)
