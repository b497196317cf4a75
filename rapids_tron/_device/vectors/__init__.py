"""The solver's vector work on the device."""
