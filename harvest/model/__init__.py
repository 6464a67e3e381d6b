"""A Case compiled to CasADi functions. Private: use the names in `harvest.__all__`.

Only this package knows what kind of time a model has. An analysis asks three things of it:

    Model.residual    zero at rest, with its Jacobian `Model.linearisation`
    Model.linear      small disturbances of a state at rest, whose exponents `stability` judges
    integrate         the path from a state, with no event stepped over

What every analysis needs beside those can be imported from here.
"""

# ruff: noqa: F401
from harvest.model.batch import TINY, Array, Batch, Indices, Mask
from harvest.model.coordinates import TRACE, Chart, nudged
from harvest.model.equations import Equations, column
from harvest.model.linear import Linear
from harvest.model.model import Model, model_of
from harvest.model.sampling import spread
from harvest.model.scaling import Scales, scales_of
from harvest.model.stability import Stability, abscissa, classify, growing, spectrum
