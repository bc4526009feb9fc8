"""All the methods. The plan takes the first one that has no objection to the data."""

from dgmrf.methods.constant import ConstantMethod
from dgmrf.methods.contract import AnyMethod
from dgmrf.methods.dated.method import DatedMethod
from dgmrf.methods.deep.method import DeepMethod
from dgmrf.methods.graph.method import GraphMethod
from dgmrf.methods.matern.method import AreaMethod, PointMethod
from dgmrf.methods.records.method import RecordsMethod
from dgmrf.methods.series.method import SeriesMethod
from dgmrf.methods.stacked.method import StackedMethod

# One that comes after `StackedMethod` gets a raster only from `fit.method` or a saved model.
METHODS: list[AnyMethod] = [
    SeriesMethod(),
    StackedMethod(),
    DatedMethod(),
    PointMethod(),
    AreaMethod(),
    GraphMethod(),
    RecordsMethod(),
    DeepMethod(),
]
# It is never planned. It takes over any part whose values are all the same.
CONSTANT_METHOD = ConstantMethod()


class UnknownMethodError(KeyError):
    """No method has the name, as when a model comes from someone who has added one."""


def method_named(name: str) -> AnyMethod:
    """Return the method of that name."""
    for method in (*METHODS, CONSTANT_METHOD):
        if method.name == name:
            return method
    raise UnknownMethodError(name)
