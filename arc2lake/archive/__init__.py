"""The files of the mission archive and of users: FITS, tarballs and tables."""
