"""Model files for the real surveys. DATA stands for their folder."""

MODELS = {
    "gulf_dolphins": """
[model]
formula = "~ poly(depth, 2)"
[region]
boundary = "DATA/boundary.gpkg"
covariates = { depth = "DATA/depth.tif" }
units = "km"
missing = "nearest"
[sources.ship]
type = "distance-sampling"
transects = "DATA/segments.gpkg"
sightings = "DATA/sightings.csv"
on = "segment"
truncation = 8
units = { distance = "m" }
""",
    "gamba_grass": """
[model]
formula = "~ scale(elevation) + I(scale(elevation) ** 2) + scale(moisture) + I(scale(moisture) ** 2) + scale(access)"
[region]
units = "km"
[region.covariates]
elevation = "DATA/sqrt_elevation.tif"
moisture = "DATA/soil_moisture.tif"
access = "DATA/sqrt_access.tif"
[sources.survey]
type = "presence-absence"
data = "DATA/presence_absence.csv"
area = "area"
units = { area = "m2" }
[sources.records]
type = "presence-only"
data = "DATA/presence_only.csv"
bias = "~ scale(access)"
""",
    "pa_warbler": """
[model]
formula = "~ scale(elevation) + forest"
[region]
boundary = "DATA/cells.gpkg"
covariates = { elevation = "DATA/elevation.tif", forest = "DATA/cells.gpkg" }
units = "km"
missing = "nearest"
[sources.atlas]
type = "repeat-visits"
data = "DATA/atlas_points.csv"
detected = ["v1", "v2", "v3", "v4", "v5"]
radius = 0.15
[sources.ebird]
type = "counts"
data = "DATA/cells.gpkg"
count = "ebird_count"
effort = "ebird_lists"
family = "negative-binomial"
""",
}


def write_model(name, data, folder, extra=""):
    path = folder / "model.toml"
    path.write_text(MODELS[name].replace("DATA", (data / name).as_posix()) + extra)
    return path
