"""Which features of 25,357 houses in Lucas County, Ohio, vary over the map, and where."""

import sys

import numpy as np

import jesf

homes = jesf.datasets.lucas_county()
features = homes[["age", "beds", "baths", "rooms"]].assign(
    log_price=np.log(homes["price"]),
    log_living_area=np.log(homes["TLA"]),
    log_lot_size=np.log(homes["lotsize"]),
    year_of_sale=homes["syear"],
)

fits = jesf.resf(features, coords=homes[["x", "y"]])

ranked = fits.glance().sort_values("spatial_share", ascending=False)
columns = ["response", "spatial_share", "spatial_z", "status"]
print(ranked[columns].round({"spatial_share": 2, "spatial_z": 0}).to_string(index=False))

picture = sys.argv[1]
jesf.plot.top(fits, 4, by="spatial_share").savefig(picture)
print(f"The four most spatial are mapped in {picture}.")
