// A quarter of the elliptic plate of NAFEMS LE10, 0.6 m thick, in three layers.
SetFactory("OpenCASCADE");
strip = 0.1;  // the height of the middle layer, whose rim stands for the line support

levels[] = {-0.3, -strip / 2, strip / 2, 0.3};
For k In {0:2}
  outline = news; Disk(outline) = {0, 0, levels[k], 3.25, 2.75};
  hole = news; Disk(hole) = {0, 0, levels[k], 2, 1};
  quadrant = news; Rectangle(quadrant) = {0, 0, levels[k], 4, 4};
  ring[] = BooleanDifference{Surface{outline}; Delete;}{Surface{hole}; Delete;};
  quarter[] = BooleanIntersection{Surface{ring[0]}; Delete;}{Surface{quadrant}; Delete;};
  Extrude{0, 0, levels[k + 1] - levels[k]}{Surface{quarter[0]};}
EndFor
Coherence;
