"""The RPC block adjustment: a bundle adjustment of each scene's bias and attitude, and of one DTM for all."""
