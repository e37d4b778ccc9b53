<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="plant" instantiationToken="plant">
  <CoSimulation modelIdentifier="plant" canHandleVariableCommunicationStepSize="true"/>
  <TypeDefinitions>
    <EnumerationType name="Mode"><Item name="eco" value="1"/><Item name="city" value="2"/><Item name="sport" value="5"/></EnumerationType>
  </TypeDefinitions>
  <DefaultExperiment startTime="0" stopTime="4" stepSize="0.1"/>
  <ModelVariables>
    <Float64 name="u" valueReference="0" causality="input" start="0" min="0" max="1"/>
    <Enumeration name="mode" valueReference="1" causality="input" declaredType="Mode" start="1"/>
    <Boolean name="enable" valueReference="2" causality="input" start="true"/>
    <Float64 name="y" valueReference="3" causality="output" initial="exact" start="0"/>
    <Boolean name="high" valueReference="4" causality="output"/>
    <Int32 name="echo" valueReference="5" causality="output"/>
    <Int32 name="steps" valueReference="6"/>
    <Float64 name="gain" valueReference="7" causality="parameter" variability="fixed" start="2" min="1" max="3"/>
    <Int32 name="fault" valueReference="8" causality="parameter" variability="fixed" start="0"/>
    <Float64 name="clock" valueReference="9" causality="independent"/>
    <Float64 name="pair" valueReference="10" causality="parameter" variability="fixed" start="0 0"><Dimension start="2"/></Float64>
    <Float64 name="swapped" valueReference="12"><Dimension start="2"/></Float64>
    <String name="label" valueReference="99" causality="parameter" variability="fixed"><Start value="lag"/></String>
  </ModelVariables>
  <ModelStructure>
    <Output valueReference="3"/><Output valueReference="4"/><Output valueReference="5"/>
    <InitialUnknown valueReference="4"/><InitialUnknown valueReference="5"/>
  </ModelStructure>
</fmiModelDescription>
