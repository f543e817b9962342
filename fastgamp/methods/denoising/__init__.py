"""D-AMP (Metzler, Maleki and Baraniuk) and D-VAMP (Schniter, Rangan and Fletcher), on any channel."""
