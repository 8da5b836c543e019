"""One low-rank model for all arms: the default method's, without its corrections."""

from dcf.methods import register
from dcf.methods.auto import Joint

register(Joint)
