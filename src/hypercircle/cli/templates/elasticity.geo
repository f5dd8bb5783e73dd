// The profile of an L-shaped bracket. Lengths are in metres.
// For a 3D part, extrude it, or name a .step file in the case in place of this file.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.1, 0.1};
Rectangle(2) = {0.03, 0.03, 0, 0.1, 0.1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

// The case refers to these names.
e = 1e-4;
Physical Surface("steel") = {3};
Physical Curve("top") = Curve In BoundingBox{-e, 0.1 - e, -e, 0.1 + e, 0.1 + e, e};
Physical Curve("tip") = Curve In BoundingBox{0.1 - e, -e, -e, 0.1 + e, 0.1 + e, e};
