"""Many fits at once: simulation studies, bootstraps and batches of panels.

`stjax.study` is the function, so reach the modules here with `from stjax.study.NAME import ...`.
"""

from stjax.study.bootstraps import Bootstrap, bootstrap
from stjax.study.many import Fits, fit_many
from stjax.study.results import Study, StudyGrid
from stjax.study.studies import study

__all__ = ["Bootstrap", "Fits", "Study", "StudyGrid", "bootstrap", "fit_many", "study"]
