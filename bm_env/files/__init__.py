"""Reading what users give: scenario files, scales and claims. `loading` is the one door."""
