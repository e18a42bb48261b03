"""Ground truth on the ellipsoid, from GeographicLib and closed forms. It shares no code with the library."""

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr

GEOD = pyproj.Geod(ellps="WGS84")
SINUSOIDAL = "+proj=sinu +lon_0=0 +R=6371007.181 +units=m"
MOLLWEIDE = "+proj=moll +lon_0=0 +datum=WGS84 +units=m"


def zone(south, north, width=360.0):
    """The area in km2 between two parallels, over some degrees of longitude."""

    def up_to(latitude):
        sine, e = np.sin(np.radians(latitude)), np.sqrt(GEOD.es)
        return GEOD.b**2 * (sine / (1 - GEOD.es * sine**2) + np.arctanh(e * sine) / e) / 2e6

    return np.radians(width) * (up_to(north) - up_to(south))


EARTH = zone(-90, 90)


def in_degrees(*geometry, **columns):
    return gpd.GeoDataFrame(columns, geometry=list(geometry), crs=4326, index=range(len(geometry)))


def offset(lon, lat, east, north):
    """The places that lie so many km east and north of one, by its azimuthal equidistant map."""
    east, north, lon, lat = np.broadcast_arrays(*(np.atleast_1d(each) * 1.0 for each in (east, north, lon, lat)))
    bearing, metres = np.degrees(np.arctan2(east, north)), 1000 * np.hypot(east, north)
    return np.column_stack(GEOD.fwd(*(each.tolist() for each in (lon, lat, bearing, metres)))[:2])


def circle(lon, lat, km):
    angle = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    return shapely.Polygon(offset(lon, lat, km * np.cos(angle), km * np.sin(angle)))


def area_of(polygon):
    """In km2, with geodesic sides."""
    return abs(GEOD.geometry_area_perimeter(polygon)[0]) / 1e6


def world(step, west=-180.0, values=None, seed=0):
    lon, lat = west + step * (np.arange(round(360 / step)) + 0.5), 90 - step * (np.arange(round(180 / step)) + 0.5)
    noise = np.random.default_rng(seed).standard_normal((len(lat), len(lon)))
    return xr.DataArray(noise if values is None else values(*np.meshgrid(lon, lat)), {"lat": lat, "lon": lon})
