// Draws the tree as an icicle: a node's width is its share of all nodes, and its children lie below it.
(() => {
  const tree = JSON.parse(document.getElementById("tree-data").textContent);
  const canvas = document.getElementById("tree");
  const caption = document.getElementById("tree-caption");
  const whole = { left: 0, width: tree.total, top: 0 };
  let view = whole;
  let rowHeight = 1;

  const inView = (i) =>
    tree.depth[i] >= view.top && tree.left[i] >= view.left && tree.left[i] + tree.size[i] <= view.left + view.width;

  function draw() {
    canvas.width = canvas.clientWidth;
    canvas.height = canvas.clientHeight;
    const pen = canvas.getContext("2d");
    const scale = canvas.width / view.width;
    const shown = tree.size.map((_, i) => i).filter(inView);
    const rows = shown.reduce((most, i) => Math.max(most, tree.depth[i] - view.top + 1), 1);
    rowHeight = Math.min(canvas.height / rows, 40);
    for (const i of shown) {
      const width = tree.size[i] * scale;
      pen.fillStyle = tree.colours[tree.kind[i]];
      pen.fillRect(
        (tree.left[i] - view.left) * scale,
        (tree.depth[i] - view.top) * rowHeight,
        width > 4 ? width - 1 : Math.max(width, 0.5),
        rowHeight > 4 ? rowHeight - 1 : rowHeight,
      );
    }
    canvas.dataset.shown = shown.length;
  }

  function nodeAt(event) {
    const place = view.left + (event.offsetX / canvas.clientWidth) * view.width;
    const depth = view.top + Math.floor(event.offsetY / rowHeight);
    return tree.size.findIndex((size, i) => tree.depth[i] === depth && tree.left[i] <= place && place < tree.left[i] + size);
  }

  canvas.onmousemove = (event) => {
    const i = nodeAt(event);
    if (i < 0) return;
    const cut = tree.variable[i] < 0 ? "a root" : tree.variable[i] < tree.inputs
      ? `after a cut of input ${tree.variable[i]}` : `after a split of neuron ${tree.variable[i] - tree.inputs}`;
    caption.textContent = `Node ${tree.id[i]}, ${cut}: ${tree.kinds[tree.kind[i]]}, bound ${tree.bound[i] ?? "unknown"}, ` +
      `${(tree.size[i] - 1).toLocaleString("en")} nodes below it.`;
  };
  canvas.onclick = (event) => {
    const i = nodeAt(event);
    if (i >= 0) view = { left: tree.left[i], width: tree.size[i], top: tree.depth[i] };
    draw();
  };
  document.getElementById("tree-reset").onclick = () => {
    view = whole;
    draw();
  };
  window.addEventListener("resize", draw);
  draw();
})();
