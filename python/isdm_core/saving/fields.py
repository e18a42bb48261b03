"""The fields that a user asked for, as plain values."""

from ..design.fields import COMMON_ARGUMENTS, Field
from ..space.mesh import Mesh
from .archive import Tree
from .kinds import FIELDS, class_of, kind_of


def pack_field(field: Field) -> Tree:
    tree = {"type": kind_of(field, FIELDS)} | field.arguments
    tree |= {name: value for name, value in field.given.items() if name in COMMON_ARGUMENTS}
    if mesh := tree.get("mesh"):
        tree["mesh"] = {"vertices": mesh.vertices, "triangles": mesh.triangles, "crs": mesh.crs}
    return tree


def unpack_field(tree: Tree) -> Field:
    arguments = {name: value for name, value in tree.items() if name != "type"}
    if mesh := tree.get("mesh"):
        arguments["mesh"] = Mesh(mesh["vertices"], mesh["triangles"])
        arguments["mesh"].crs = mesh["crs"]
    return class_of(tree["type"], FIELDS)(**arguments)
