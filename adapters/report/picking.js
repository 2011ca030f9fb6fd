// Picks out one service or node at a time: the map shows only its traffic, beside its details.
// What is picked is named as "service:NAME" or "node:NAME", and nothing as "".

let picked = "";

function addPickButtons(root) {
  for (const name of root.querySelectorAll("span[data-pick]")) wrapInButton(name);
  for (const picker of root.querySelectorAll(".picker")) picker.hidden = false;
}

// Each flow is [the access point's index, the node's index, the line's width].
function drawFlows(map, flows, late) {
  const points = [...map.querySelectorAll(".place")];
  const nodes = [...map.querySelectorAll(".node")];
  const centre = (mark) => mark.getAttribute("transform").slice("translate(".length, -1);
  const lines = flows.map(([point, node, width]) => {
    const line = document.createElementNS(map.namespaceURI, "path");
    const end = centre(nodes[node].querySelector(".mark"));
    line.setAttribute("class", "flow");
    line.setAttribute("d", `M${centre(points[point])}L${end}`);
    line.setAttribute("stroke", nodes[node].dataset.colour);
    line.setAttribute("stroke-width", width);
    return line;
  });
  map.querySelector(".picked-flows").replaceChildren(...lines);
  map.classList.toggle("picking", picked !== "");

  const usedPoints = new Set([...flows.map(([point]) => point), ...late]);
  points.forEach((point, index) => {
    point.classList.toggle("faded", picked !== "" && !usedPoints.has(index));
    point.classList.toggle("late", late.includes(index));
  });
  const usedNodes = new Set(flows.map(([, node]) => node));
  usedNodes.add(nodes.findIndex((node) => node.dataset.pick === picked));
  for (const part of map.querySelectorAll("[data-node]")) {
    part.classList.toggle("faded", picked !== "" && !usedNodes.has(Number(part.dataset.node)));
  }
}

function showPicked(root) {
  const panels = [...root.querySelectorAll("[data-shown-for]")];
  const details = panels.find((panel) => panel.dataset.shownFor === picked)?.dataset;
  if (!details) picked = ""; // it has left the market
  for (const panel of panels) panel.hidden = panel.dataset.shownFor !== picked;
  for (const button of root.querySelectorAll("[data-pick] > button")) {
    button.setAttribute("aria-pressed", button.parentNode.dataset.pick === picked);
  }
  for (const map of root.querySelectorAll(".map")) {
    drawFlows(map, JSON.parse(details?.flows ?? "[]"), JSON.parse(details?.late ?? "[]"));
  }
  updatePicker(root);
}

function updatePicker(root) {
  const menu = root.querySelector(".picker select");
  if (menu && menu.value !== picked) menu.value = picked;
}

function pick(name) {
  picked = name;
  showPicked(document);
}

document.addEventListener("click", ({ target }) => {
  const name = target.closest("[data-pick]")?.dataset.pick;
  if (name === undefined) return;
  pick(name === picked ? "" : name);
  // The name may be far below the map, or in a panel that has just been hidden.
  if (picked && !target.closest(".map")) {
    const menu = document.querySelector(".picker select");
    menu?.focus({ preventScroll: true });
    menu?.closest("section").scrollIntoView({ block: "nearest" });
  }
});
document.addEventListener("change", ({ target }) => {
  if (target.matches(".picker select")) pick(target.value);
});
document.addEventListener("keydown", ({ key }) => {
  if (key === "Escape" && picked) pick("");
});

addPickButtons(document);
showPicked(document);
