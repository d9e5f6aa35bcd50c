"""The stages that `sign_step` and `sign_draw` share: the query, the scan, and sharpening single words."""
