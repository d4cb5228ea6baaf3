from jaxmc import random
from jaxmc.core.estimate import Estimate
