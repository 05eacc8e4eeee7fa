"""The stored steps that the recipes share: cameras, pairs, the adjustment and the roofs."""
