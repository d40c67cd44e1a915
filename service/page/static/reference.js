// The API reference, drawn from the OpenAPI document.
"use strict";

fetch("openapi.json").then((response) => response.json()).then((api) => {
  const routes = Object.entries(api.paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, route]) => [
      `${method.toUpperCase()} ${path}`,
      route.summary,
      (route.parameters ?? []).filter((one) => one.in !== "path").map((one) => one.name).join(", "),
    ]));
  const fields = Object.entries(api.components.schemas.Spec.properties)
    .map(([name, field]) => [name, field.description, JSON.stringify(field.default) ?? ""]);
  const { examples } = api.paths["/v1/jobs"].post.requestBody.content["application/json"];
  document.querySelector("main").append(
    section("Routes", table(["route", "does", "takes"], routes)),
    section("A job's fields", table(["field", "meaning", "default"], fields)),
    section("Examples", ...Object.values(examples).flatMap(({ summary, value }) =>
      [make("h3", {}, summary), make("pre", {}, JSON.stringify(value))])));
});
