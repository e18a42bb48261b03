"""A model as its arguments, with the files read, and what it learnt from them."""

import io
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..arrays import Bounds
from ..kinds import FIELDS, MODELS, SOURCES, class_of, kind_of
from ..model.base import Model
from ..model.fields import CAR, Field, Matern
from ..model.formula import restore
from ..model.priors import described, named_distribution
from ..model.simulation import Truth
from ..sources.coverage import Totals
from ..sources.reader import Note
from ..space.mesh import Mesh
from .archive import reading, write_archive
from .migrations import migrated
from .space import pack_latent, pack_region, unpack_latent, unpack_region


def pack_model(model: Model) -> bytes:
    write_archive({"model": model_tree(model)}, file := io.BytesIO(), is_kept=False)
    return file.getvalue()


def unpack_model(packed: bytes) -> Model:
    with reading(io.BytesIO(packed), "the model") as tree:
        return model_from(migrated(tree)["model"])


def model_tree(model: Model) -> dict[str, Any]:
    compiled = model._compiled
    used = {name for formula in compiled.formulas.values() for name in formula.syntax.variables}
    used |= {name for source in model.sources.values() for name in source.measured}
    return {
        "type": kind_of(model, MODELS),
        "formula": model.formula,
        "options": model._options,
        "fusion": model.fusion,
        "priors": model.priors and {name: prior and described(prior) for name, prior in model.priors.items()},
        "field": model.field and _field_tree(model.field),
        "sources": {
            name: {"type": kind_of(source, SOURCES), "arguments": source._arguments}
            for name, source in model.sources.items()
        },
        "region": pack_region(model.region, used, _reach(model)),
        "parameters": model.parameters,
        "formulas": {name: formula.learnt for name, formula in compiled.formulas.items()},
        "latent": compiled.field and pack_latent(compiled.field),
        "made_layers": model._made,
        "notes": [note.text for note in model._derived],
        "is_legacy": model._is_legacy,
        "coverage": {name: asdict(own) for name, own in model._made_from.items()},
        "left_out": model._left_out,
        "truth": None if model.truth is None else _truth_tree(model.truth),
    }


def model_from(tree: dict[str, Any]) -> Model:
    """Not through `__init__`, which would work out again the region's frame, the field's cells and fusion's layers."""
    model: Model = object.__new__(class_of(tree["type"], MODELS))
    sources = {name: class_of(own["type"], SOURCES)(**own["arguments"]) for name, own in tree["sources"].items()}
    formulas = {name: restore(learnt) for name, learnt in tree["formulas"].items()}
    if options := tree["options"]:
        vars(model).update(sites=options["sites"], _link=options["link"])
    field = tree["field"] and _field_from(tree["field"])
    priors = tree["priors"] and {name: own and named_distribution(**own) for name, own in tree["priors"].items()}
    model._keep_arguments(sources, tree["formula"], field, tree["fusion"], priors)
    model.region, model._made, model._left_out = unpack_region(tree["region"]), tree["made_layers"], tree["left_out"]
    model._is_legacy = tree["is_legacy"]
    model._made_from = {name: Totals(**own) for name, own in tree["coverage"].items()}
    model._derived = [Note(text, warns=False) for text in tree["notes"]]
    latent = tree["latent"] and unpack_latent(tree["latent"], model.region)
    model._compile(sources, formulas[model._ROLE].syntax, formulas, latent, progress=False)
    if list(model.parameters) != tree["parameters"]:
        raise ValueError("its parameters are not those of its model")
    if tree["truth"] is not None:
        model.truth = _truth_from(tree["truth"], model)
    return model


def _reach(model: Model) -> Bounds | None:
    """The box around the region, the surveys and the sites: all the ground on which layers are needed."""
    if not model.region._has_extent:
        return None
    supports = [model._places(name) for name in model._surveys]
    supports += [survey.tally.supports for survey in model._surveys.values() if survey.tally]
    boxes = [model.region._outline.bounds]
    boxes += [
        shapely.total_bounds(own.place) if own.drawn else own.bounds()
        for own in supports
        if own.place is not None and len(own)
    ]
    if (sites := getattr(getattr(model, "_layout", None), "polygons", None)) is not None:
        boxes.append(shapely.total_bounds(sites))
    (west, south), (east, north) = np.min(boxes, axis=0)[:2], np.max(boxes, axis=0)[2:]
    return west, south, east, north


def _field_tree(field: Field) -> dict[str, Any]:
    kind = {"type": kind_of(field, FIELDS)}
    if isinstance(field, CAR):
        return kind | {"cells": field._cells, "neighbours": field._neighbours}
    assert isinstance(field, Matern)
    mesh = field.mesh and {"vertices": field.mesh.vertices, "triangles": field.mesh.triangles, "crs": field.mesh.crs}
    return kind | {"spacing": field.spacing, "mesh": mesh}


def _field_from(tree: dict[str, Any]) -> Field:
    if tree["type"] == "car":
        return CAR(tree["cells"], neighbours=tree["neighbours"])
    mesh = tree["mesh"] and Mesh(tree["mesh"]["vertices"], tree["mesh"]["triangles"])
    if mesh:
        mesh.crs = tree["mesh"]["crs"]
    return Matern(mesh, spacing=tree["spacing"])


def _truth_tree(truth: Truth) -> dict[str, Any]:
    states = {name: pd.DataFrame(own) for name, own in truth.occupancy.items()}
    return {
        "params": truth.params,
        "values": truth._surface.estimates.values,
        "field": truth.field,
        "occupancy": states,
    }


def _truth_from(tree: dict[str, Any], model: Model) -> Truth:
    occupancy = {name: own.iloc[:, 0] for name, own in tree["occupancy"].items()}
    return Truth(tree["params"], tree["field"], occupancy, model._known_surface(tree["values"], tree["field"]))
