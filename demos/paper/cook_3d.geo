// Cook's membrane, extruded to the thickness 0.1.
h = 0.12;
Point(1) = {0, 0, 0, h};
Point(2) = {0.48, 0.44, 0, h};
Point(3) = {0.48, 0.6, 0, h};
Point(4) = {0, 0.44, 0, h};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
// The top, the volume, and then a side for each line.
made[] = Extrude {0, 0, 0.1} {Surface{1};};

Physical Volume("plate") = {made[1]};
Physical Surface("loaded") = {made[3]};
Physical Surface("clamped") = {made[5]};
