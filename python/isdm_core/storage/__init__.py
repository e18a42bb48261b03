"""The functions that pickles from earlier releases name, kept so that those pickles still open."""
