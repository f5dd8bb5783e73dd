// A channel with a square block in it. Lengths are in metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 1};
Rectangle(2) = {1.3, 0.3, 0, 0.3, 0.3};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

// The case refers to these names.
e = 1e-3;
Physical Surface("fluid") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("outlet") = Curve In BoundingBox{4 - e, -e, -e, 4 + e, 1 + e, e};
Physical Curve("floor") = Curve In BoundingBox{-e, -e, -e, 4 + e, e, e};
Physical Curve("ceiling") = Curve In BoundingBox{-e, 1 - e, -e, 4 + e, 1 + e, e};
Physical Curve("block") = Curve In BoundingBox{e, e, -e, 4 - e, 1 - e, e};
