"""D-AMP (Metzler, Maleki, Baraniuk) and D-VAMP (Schniter, Rangan, Fletcher), on any channel."""
