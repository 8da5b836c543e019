"""Questions put to a trial or a finished analysis: policies, excursions, tests and spectra."""
