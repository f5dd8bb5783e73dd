// Cook's membrane.
h = 0.06;
Point(1) = {0, 0, 0, h};
Point(2) = {0.48, 0.44, 0, h};
Point(3) = {0.48, 0.6, 0, h};
Point(4) = {0, 0.44, 0, h};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Surface("membrane") = {1};
Physical Curve("loaded") = {2};
Physical Curve("clamped") = {4};
