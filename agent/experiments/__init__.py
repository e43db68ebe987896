"""Plant tests, each a plain async function on a rig, with no clean-up duties."""
