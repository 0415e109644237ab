"""Made-to-measure fitting. Start reading at `fitter.fit`."""
